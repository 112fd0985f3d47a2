"""Simulates studies with known effects."""
