"""Reads PLINK's binary filesets."""
