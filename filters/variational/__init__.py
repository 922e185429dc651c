"""Methods that minimise a cost with a background, and the climate that gives it."""
