"""Estimating a model's parameters, as pieces of work that can run anywhere and in any order."""
