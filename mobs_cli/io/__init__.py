"""These modules read and write genotypes, tables, baselines and results."""
