"""The parts of validate_predictors.py."""
