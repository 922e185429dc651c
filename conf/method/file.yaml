# A Python file that defines step(model, belief, observation, rng) or a filters.Filter.
path: ???
