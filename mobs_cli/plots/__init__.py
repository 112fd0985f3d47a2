"""Draw the figures and the report."""
