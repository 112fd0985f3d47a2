"""Reads VCF and BCF."""
