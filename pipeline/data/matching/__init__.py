"""The last stage: a series is set against a model. `match.py` has the steps in their order."""
