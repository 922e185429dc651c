"""Two-dimensional flows."""
