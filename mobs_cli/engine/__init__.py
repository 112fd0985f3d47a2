"""Samples, responses and genotypes, aligned with each other."""
