"""Modular Bayes Screening of genetic variants against gene expression."""

__version__ = "0.1.0"
