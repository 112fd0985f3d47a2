"""Holds what all genotype formats share: chunks of calls, regions, and several files as one input."""
