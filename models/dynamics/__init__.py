"""How the state moves without its noise: in continuous time, exactly, or in discrete time."""
