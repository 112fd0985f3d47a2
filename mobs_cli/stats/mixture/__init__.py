"""Holds the baseline: a mixture model of the response, and its sampler."""
