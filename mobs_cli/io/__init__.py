"""Reading and writing genotypes, tables, baselines and results."""
