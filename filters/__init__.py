"""How it is estimated: one method a module, on one shared time loop."""

from filters.base import Filter, SamplingFilter
from filters.beliefs import Ensemble, Mixture
from filters.weights import Diverged

__all__ = ["Diverged", "Ensemble", "Filter", "Mixture", "SamplingFilter"]
