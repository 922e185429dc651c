"""The built-in problems. A builder's arguments are its `model.NAME` keys."""
