"""Curves, graphs and shapes, each reduced to a few coordinates for the Gaussian family."""
