"""How the state is estimated. Each method is one module here, and all run on the time loop in `core`."""

import sys

from filters.core import beliefs
from filters.core.base import Filter, SamplingFilter
from filters.core.beliefs import Ensemble, Mixture
from filters.core.step import Step
from filters.numerics.weights import Diverged

sys.modules["filters.beliefs"] = beliefs  # a released import path

__all__ = ["Diverged", "Ensemble", "Filter", "Mixture", "SamplingFilter", "Step"]
