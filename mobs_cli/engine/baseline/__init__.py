"""This package fits and stores the mixture model of one response."""
