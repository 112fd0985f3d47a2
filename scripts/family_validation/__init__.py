"""The parts of validate_families.py."""
