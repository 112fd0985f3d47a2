"""The experiments of validate_nulls.py."""
