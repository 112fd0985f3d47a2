"""Frequentist tests: regression, permutation p-values and false discovery rates."""
