"""Unknown parameters as further components of the state."""
