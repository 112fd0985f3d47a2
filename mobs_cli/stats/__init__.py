"""The statistics take arrays and return arrays."""
