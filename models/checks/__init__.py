"""Trials of a finished model, which give warnings before a run."""
