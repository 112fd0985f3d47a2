"""The parts of `scripts/validate_locus.py`."""
