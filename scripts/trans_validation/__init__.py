"""The experiments of validate_trans.py."""
