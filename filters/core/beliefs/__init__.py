"""What a filter knows at one time: weighted points or a Gaussian mixture.

`summary(truth)` of either is (5, d): mean, standard deviation, 2.5% and 97.5% quantiles, and CRPS.
"""

from filters.core.beliefs.ensemble import Ensemble
from filters.core.beliefs.mixture import Mixture

Belief = Ensemble | Mixture
__all__ = ["Belief", "Ensemble", "Mixture"]
