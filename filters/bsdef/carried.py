"""What BSDEF takes from one step to the next, besides the density that it reports."""

from dataclasses import dataclass

import numpy as np

from filters.core.beliefs import Mixture
from models.arrays import Array


@dataclass(frozen=True)
class Pending:
    """The newest observation, which the one kernel does not hold yet, and its log evidence under it.

    `posterior` is the kernel with that observation in it: where the next step starts to look.
    """

    values: Array
    loglik: float
    posterior: Mixture


@dataclass(frozen=True)
class Carried:
    """The `kernels` hold at times[0], or at the present if there are no `times`.

    `gains` is the information, in nats, of the observation that follows each of the times.
    """

    kernels: Mixture
    times: list[float]
    gains: list[float]
    pending: Pending | None
    surprise: float
    climate: Array

    @classmethod
    def of(cls, belief: Mixture) -> "Carried":
        """A plain mixture, such as the prior, is a filter with no lag and no past."""
        arrays, pending = belief.carried, None
        if not arrays:
            return cls(belief, [], [], None, 1.0, np.zeros((3, belief.means.shape[1])))
        if "pending" in arrays:
            posterior = Mixture(arrays["weights"], arrays["pending_means"], arrays["pending_covs"])
            pending = Pending(arrays["pending"], float(arrays["pending_loglik"]), posterior)
        kernels = Mixture(arrays["weights"], arrays["means"], arrays["covs"])
        times, gains = arrays["times"].tolist(), arrays["gains"].tolist()
        return cls(kernels, times, gains, pending, float(arrays["surprise"]), arrays["climate"])

    def beside(self, present: Mixture) -> Mixture:
        """The density at the present, carrying all this."""
        arrays = {
            "weights": self.kernels.weights,
            "means": self.kernels.means,
            "covs": self.kernels.covs,
            "times": np.array(self.times),
            "gains": np.array(self.gains),
            "surprise": np.array(self.surprise),
            "climate": self.climate,
        }
        if self.pending:
            arrays.update(
                pending=self.pending.values,
                pending_loglik=np.array(self.pending.loglik),
                pending_means=self.pending.posterior.means,
                pending_covs=self.pending.posterior.covs,
            )
        return Mixture(present.weights, present.means, present.covs, arrays)
