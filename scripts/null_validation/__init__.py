"""These are the experiments of validate_nulls.py."""
