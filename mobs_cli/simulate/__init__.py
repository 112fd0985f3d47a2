"""`simulate`: studies with known effects."""
