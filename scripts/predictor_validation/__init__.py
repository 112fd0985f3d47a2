"""Holds the parts of validate_predictors.py."""
