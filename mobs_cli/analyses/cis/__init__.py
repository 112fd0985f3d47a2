"""`cis` tests every gene against the variants near it, with gene-level significance."""
