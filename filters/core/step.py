"""What one step of a filter returns, and the checks that it passes before compiled code reads it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from filters.core.beliefs import Belief, Ensemble, Mixture
from filters.numerics.weights import Diverged
from models import InputError, Model, Stream
from models.numerics.arrays import Array
from models.numerics.jit import compiled

Diagnostics = dict[str, float]
_ROUNDING = 1e-9  # weights whose sum is this near to 1 are left as they are


class BackwardKernel(Protocol):
    """p(earlier state | later state) for one step. A "state" is the method's own form of a smoothed belief."""

    def last(self, rng: Stream) -> Any:
        """The state at the step's end, given no later observation."""

    def back(self, state: Any, rng: Stream) -> Any:
        """From the state at the step's end to that at its start."""

    def belief(self, state: Any) -> Belief:
        """A state at the step's start."""


@dataclass(frozen=True, eq=False)
class Step:
    """All that a step has found. Only the belief is needed. It unpacks as `belief, diagnostics`.

    Args:
        belief: An `Ensemble`, a `Mixture`, or points (n, d), at the time of the observation.
        diagnostics: Numbers to record, by name. `loglik` is the log predictive density of the observation.
        innovations: For the health check, each seen channel less its prediction, in standard deviations.
        forecast: In place of those, the points (n, d) that met the observation, and their weights (n,) or None.
            Without either, the health check takes what `model.advance` made of the last belief's points. If there
            is none, it runs the model itself, and that counts in the method's cost.
        doubt: A reason why the result cannot be trusted. The run is then suspect.
        backward_kernel: If `observation.smoothing`, the distribution of the earlier state given the later one.
        effective_samples: For the health check, how many of the samples had any weight. By default it is 1/Σw² of
            the belief's weights.
        alarm: Whether the method has widened its whole belief because of this observation. The health check then
            does not hold the step's bias against it.
        predicted: For a method whose forecast is no set of points: the mean and the variance (2, r) of what the
            sensor sees in that forecast, without its noise. Results take `predicted` from this or from `forecast`.
            It may be a function that returns them, which is called only if they are kept.

    Examples:
        >>> def step(model, belief, observation, rng):
        ...     points = model.advance(belief.points, observation.start, observation.time, rng)
        ...     return filters.Step(points, {"widest": points.std(axis=0).max()}, forecast=(points, None))
        >>> pipeline.assimilate(models.linear(dim=1), [0.3, 0.4], step).widest.shape
        (2,)
    """

    belief: Any
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    innovations: Array | None = None
    forecast: tuple[Array, Array | None] | None = None
    doubt: str = ""
    backward_kernel: BackwardKernel | None = None
    effective_samples: float | None = None
    alarm: bool = False
    predicted: Array | Callable[[], Array] | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.belief, self.diagnostics))

    def __getitem__(self, index: Any) -> Any:
        return (self.belief, self.diagnostics)[index]

    def _replace(self, **changes: Any) -> "Step":
        """As a named tuple has it."""
        return replace(self, **changes)


def checked_step(step: Step, model: Model) -> Step:
    diagnostics = step.diagnostics
    if not isinstance(diagnostics, (dict, Mapping)) or not all(map(_is_number, diagnostics.values())):
        raise InputError(f"a step's second result must be a dict of numbers, but is {repr(diagnostics)[:60]}")
    if diagnostics.get("loglik") == math.inf:
        raise Diverged("the log-likelihood is infinite")
    belief = checked_belief(step.belief, model)
    if belief is step.belief:
        return step
    return replace(step, belief=belief)


def checked_belief(result: Any, model: Model) -> Belief:
    """With the right shapes, and with weights that sum to 1. A bare array is an ensemble."""
    if isinstance(result, Mixture):
        return _checked_mixture(result, model.dim)
    if isinstance(result, Ensemble):
        return _checked_ensemble(result, model.dim)
    return _checked_ensemble(Ensemble(result), model.dim)


def _is_number(value: Any) -> bool:
    return isinstance(value, (float, int)) or np.ndim(value) == 0


def _checked_mixture(mixture: Mixture, dim: int) -> Mixture:
    weights = np.asarray(mixture.weights, float, order="C")
    means, covs = np.asarray(mixture.means, float, order="C"), np.asarray(mixture.covs, float, order="C")
    count = weights.size
    if (weights.shape, means.shape, covs.shape) != ((count,), (count, dim), (count, dim, dim)):
        shapes = f"{weights.shape}, {means.shape} and {covs.shape}"
        raise InputError(f"a Mixture needs shapes (K,), (K, {dim}) and (K, {dim}, {dim}), but has {shapes}")
    weights = _summing_to_one(weights)
    if weights is mixture.weights and means is mixture.means and covs is mixture.covs:
        return mixture  # with the factors that it has cached
    return Mixture(weights, means, covs, mixture.carried)


def _checked_ensemble(ensemble: Ensemble, dim: int) -> Ensemble:
    points = ensemble.points
    if not isinstance(points, np.ndarray) or points.shape[1:] != (dim,) or not points.size:
        if isinstance(points, np.ndarray):
            gave = f"shape {points.shape}"
        else:
            gave = repr(points)[:60]
        raise InputError(f"a filter must return points (n, {dim}), an Ensemble or a Mixture, but gave {gave}")
    if ensemble.weights is None:
        return ensemble
    weights = np.asarray(ensemble.weights, float)
    if weights.shape != points.shape[:1] or (total := _sum_of_positive(weights)) < 0:
        raise InputError(f"an Ensemble needs {len(points)} weights of at least 0, but has {weights!r}")
    if not abs(total - 1) <= _ROUNDING:
        weights = weights / weights.sum()
    if weights is ensemble.weights:
        return ensemble
    return Ensemble(points, weights, ensemble.carried)


@compiled
def _sum_of_positive(weights: Array) -> float:
    """−1 if any is negative. NumPy's two reductions would add a tenth to a small filter's step."""
    total = 0.0
    for index in range(len(weights)):
        if weights[index] < 0:
            return -1.0
        total += weights[index]
    return total


def _summing_to_one(weights: Array) -> Array:
    total = weights[0] if weights.size == 1 else weights.sum()
    if abs(total - 1) <= _ROUNDING:
        return weights
    return weights / total
