"""`sde` and `discrete`: from a user's functions and numbers to a checked model."""
