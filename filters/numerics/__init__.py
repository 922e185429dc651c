"""Arithmetic that several methods share. It knows nothing of filters."""
