"""PLINK's binary filesets."""
