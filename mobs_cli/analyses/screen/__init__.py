"""`screen` and `fit-prior`: one scan of the genotypes, with its two passes, kappa, shards and summary."""
