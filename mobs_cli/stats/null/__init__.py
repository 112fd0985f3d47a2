"""What the response looks like with no genetic effect."""
