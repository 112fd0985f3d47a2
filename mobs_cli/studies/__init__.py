"""Simulation models and rival screeners."""
