"""These are the parts of validate_families.py."""
