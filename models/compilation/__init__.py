"""Plain NumPy functions at compiled speed.

A function goes through four stages. `purity` checks that it depends on its arguments alone. `tracing` calls it
with symbols, which records a graph of its operations. `lowering` turns the graph into a tape of instructions,
and the `machine` runs that tape. `interpreter` puts the stages together, and keeps comparing the tape with the
function while a filter uses it.

Nothing is compiled for a model itself, so there is no wait and no cache that could go stale.

The way in is `compiled_model`. After a run, `mismatch_in` says whether its results stand.
"""

from models.compilation.interpreter import compiled_model, mismatch_in

__all__ = ["compiled_model", "mismatch_in"]
