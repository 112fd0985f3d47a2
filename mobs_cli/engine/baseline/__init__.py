"""`fit-baseline`: fitting and storing the mixture model of one response."""
