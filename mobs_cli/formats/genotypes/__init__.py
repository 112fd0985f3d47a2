"""Genotype files as a stream of chunks of calls."""
