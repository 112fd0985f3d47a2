"""Holds the parts of benchmark.py."""
