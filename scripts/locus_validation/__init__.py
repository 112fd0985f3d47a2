"""These are the experiments of validate_locus.py and validate_coloc.py."""
