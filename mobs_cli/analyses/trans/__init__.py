"""`trans` tests every gene against every distant variant, in one reading of the genotypes."""
