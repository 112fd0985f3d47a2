"""Runs `screen` and `fit-prior`: one scan of the genotypes, with its two passes, kappa and summary."""
