"""These modules find the independent signals of a locus, and their credible sets."""
