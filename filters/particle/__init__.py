"""Filters of weighted points, which converge to the Bayesian answer."""
