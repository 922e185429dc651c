"""Arithmetic that knows nothing of models: array conventions, random draws, angles, derivatives and Numba."""
