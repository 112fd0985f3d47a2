"""Turns a baseline's draws and genotypes into Bayes factors and posterior probabilities."""
