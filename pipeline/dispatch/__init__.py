"""Getting runs done: clusters, batches of seeds, and what happens when they fail."""
