"""Ensemble filters that analyse the whole state at once."""
