"""What the two forms of BSDEF share."""

from dataclasses import dataclass

import numpy as np

from filters.core.base import SamplingFilter
from filters.core.beliefs import Mixture
from models import Model, Stream
from models.parameters import Count


@dataclass(frozen=True)
class KernelFilter(SamplingFilter):
    """A filter whose belief is made of at most `kernels` kernels. `keep_kernels` stores them."""

    kernels: Count = None  # type: ignore[assignment]  # for_model fills it in
    keep_kernels: bool = False

    def start(self, model: Model, rng: Stream) -> Mixture:
        """A component that the prior fixes gets a tiny width (a nugget), so that there is a density."""
        variances = model.prior.cov.diagonal()
        nugget = 1e-8 * (np.abs(model.prior_mean) + (np.sqrt(variances.max()) or 1.0))
        return Mixture.gaussian(model.prior_mean, model.prior.cov + np.diag((variances == 0) * nugget**2))

    def memory(self, model: Model) -> float:
        return 2 * super().memory(model) + 400.0 * model.dim**2 + 100.0 * self.samples * self.kernels
