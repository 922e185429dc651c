"""Plain NumPy functions at compiled speed: traced to a graph, lowered to a tape, and run by one compiled machine.

Nothing is compiled for a model itself, so there is no wait and no cache that could go stale.
"""
