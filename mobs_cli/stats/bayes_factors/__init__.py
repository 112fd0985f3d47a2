"""From a baseline's draws and genotypes to Bayes factors and posterior probabilities."""
