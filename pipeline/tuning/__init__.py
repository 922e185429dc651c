"""A fair race: each method gets the same number of model runs, and the same search for its settings."""
