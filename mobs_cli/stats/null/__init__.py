"""This package models what the response looks like with no genetic effect."""
