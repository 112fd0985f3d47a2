"""The experiments of validate_cis.py."""
