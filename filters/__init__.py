"""How the state is estimated. The methods are grouped by family, and all run on the time loop in `core`."""

from filters.core import beliefs as beliefs  # a released name
from filters.core.beliefs import Ensemble, Mixture
from filters.core.protocol import Filter, SamplingFilter
from filters.core.search import Search
from filters.core.step import Step
from filters.numerics.weights import Diverged

__all__ = ["Diverged", "Ensemble", "Filter", "Mixture", "SamplingFilter", "Search", "Step"]
