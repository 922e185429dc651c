"""What BSDEF takes from one step to the next, besides the density that it reports."""

from dataclasses import dataclass, replace

import numpy as np

from filters.bsdef.monitor import Monitor
from filters.core.beliefs import Mixture
from models.numerics.arrays import Array

# Shares of a component's variance. A Cholesky root loses all its digits near 1e-14, and no kernel on the
# Lorenz and Rössler attractors was seen below 1e-9.
_FLAT, _LIFTED = 1e-11, 1e-10


def _nugget(kernels: Mixture) -> Array | None:
    """What to add to kernels that a stiff model has squeezed flat, as it does to a PDE's short waves."""
    variances = kernels.covs.diagonal(axis1=1, axis2=2)
    unexplained = 1 / (np.square(kernels.factors[1]).sum(axis=1) * variances)
    return None if unexplained.min() > _FLAT else _LIFTED * variances[:, None] * np.eye(variances.shape[1])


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

    `information` is that, in nats, of the observation that follows each of the times. `inputs` has
    a row for each of the last intervals. `void_steps` is the count of voids.py.
    """

    kernels: Mixture
    times: list[float]
    information: list[float]
    pending: Pending | None
    monitor: Monitor
    climate: Array
    inputs: Array | None = None
    void_steps: int = 0

    @classmethod
    def of(cls, belief: Mixture, with_lag: bool = True) -> "Carried":
        """A plain mixture, such as the prior, is a filter with no lag and no past. Without the lag, the kernels
        are those of the present.
        """
        arrays, pending = belief.carried, None
        if "weights" not in arrays:
            return cls(belief, [], [], None, Monitor(), np.zeros((3, belief.means.shape[1])))
        monitor = Monitor(float(arrays["surprise"]), *arrays["distrust"].tolist())
        kernels = Mixture(arrays["weights"], arrays["means"], arrays["covs"])
        if not with_lag:
            return cls(belief if len(arrays["times"]) else kernels, [], [], None, monitor, arrays["climate"])
        if "pending" in arrays:
            posterior = Mixture(arrays["weights"], arrays["pending_means"], arrays["pending_covs"])
            pending = Pending(arrays["pending"], float(arrays["pending_loglik"]), posterior)
        if (nugget := _nugget(kernels)) is not None:
            kernels = replace(kernels, covs=kernels.covs + nugget)
            if pending:
                pending = replace(pending, posterior=replace(posterior, covs=posterior.covs + nugget))
        times, information = arrays["times"].tolist(), arrays["gains"].tolist()
        inputs, void_steps = arrays.get("inputs"), int(arrays.get("void_steps", 0))
        return cls(kernels, times, information, pending, monitor, arrays["climate"], inputs, void_steps)

    def beside(self, present: Mixture) -> Mixture:
        """The density at the present, carrying all this. The names are those of the saved states."""
        arrays = {
            "weights": self.kernels.weights,
            "means": self.kernels.means,
            "covs": self.kernels.covs,
            "times": np.array(self.times),
            "gains": np.array(self.information),
            "surprise": np.array(self.monitor.running),
            "climate": self.climate,
            "void_steps": np.array(self.void_steps),
            "distrust": np.array([self.monitor.alarms, self.monitor.model_error]),
        }
        if self.inputs is not None:
            arrays["inputs"] = self.inputs
        if self.pending:
            arrays.update(
                pending=self.pending.values,
                pending_loglik=np.array(self.pending.loglik),
                pending_means=self.pending.posterior.means,
                pending_covs=self.pending.posterior.covs,
            )
        return Mixture(present.weights, present.means, present.covs, arrays)
