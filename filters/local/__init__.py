"""Ensemble filters that analyse each place with the observations near it."""
