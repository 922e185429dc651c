"""What one step of a filter returns."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from filters.core.smoothing.backward import BackwardKernel
from models import Observation
from models.numerics.arrays import Array

Diagnostics = dict[str, float]


class Step(NamedTuple):
    """All that a step has found. Only the belief is needed.

    Args:
        belief: An `Ensemble`, a `Mixture`, or points (n, d), at the time of the observation.
        diagnostics: Numbers to record, by name. `loglik` is the log predictive density of the observation.
        innovations: For the health check, each seen channel less its prediction, in standard deviations.
        forecast: In place of those, the points (n, d) that met the observation, and their weights (n,) or None.
            Without either, the health check takes what `model.advance` made of the last belief's points. If there
            is none, it runs the model itself, and that counts in the method's cost.
        doubt: A reason why the result cannot be trusted. The run is then suspect.
        backward_kernel: For the built-in smoothers, the distribution of the earlier state given the later one.

    Examples:
        >>> def step(model, belief, observation, rng):
        ...     points = model.advance(belief.points, observation.start, observation.time, rng)
        ...     return filters.Step(points, {"widest": points.std(axis=0).max()}, forecast=(points, None))
        >>> pipeline.assimilate(models.linear(dim=1), [0.3, 0.4], step).widest.shape
        (2,)
    """

    belief: Any
    diagnostics: Mapping[str, float] = MappingProxyType({})
    innovations: Array | None = None
    forecast: tuple[Array, Array | None] | None = None
    doubt: str = ""
    backward_kernel: BackwardKernel | None = None


class WritableObservation(Observation):
    """For a step that returns only its belief and diagnostics, and sets its other findings on the observation.

    Users' filters may do that with `innovations` and `doubt`.
    """

    __setattr__ = object.__setattr__
    innovations: Array | None = None
    forecast: tuple[Array, Array | None] | None = None
    doubt = ""
    link: Any = None  # the backward kernel, which is needed only if `wants_link`
    wants_link = False

    def __init__(self, observation: Observation, smooth: bool) -> None:
        vars(self).update(vars(observation), wants_link=smooth, values=observation.values.copy())
        vars(self).update(seen=observation.seen.copy(), _seen_values=observation._seen_values)

    def note(self, step: Step) -> None:
        self.innovations, self.forecast, self.doubt, self.link = step[2:]

    def with_findings(self, result: Any) -> Step:
        """From what a step has returned: a `Step`, a belief with its diagnostics, or a belief alone."""
        if isinstance(result, Step):
            innovations = self.innovations if result.innovations is None else result.innovations
            return result._replace(innovations=innovations, doubt=result.doubt or self.doubt)
        belief, diagnostics = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
        return Step(belief, diagnostics, self.innovations, self.forecast, self.doubt, self.link)


def writable(observation: Observation) -> WritableObservation:
    return (
        observation
        if isinstance(observation, WritableObservation)
        else WritableObservation(observation, False)
    )
