"""Priors, process noise and observation errors."""
