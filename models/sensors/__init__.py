"""How the state is observed, and one observation with its likelihood."""
