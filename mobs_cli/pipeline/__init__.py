"""Fit, screen and cis: chunks, workers, shards and scratch."""
