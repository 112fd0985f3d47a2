"""`mobs replicate` tests the pairs that a study found in another cohort."""
