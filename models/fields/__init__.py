"""States that are fields on grids: their layout, and sensors that report values at places."""
