"""One step of BSDEF on a field: propose, run, weigh and learn, for as long as that lowers the error.

The kernel is the ensemble at the start of the interval. Each pass proposes members from the kernel as it has been
learned so far, runs them to the observation, weighs each channel exactly, and learns the kernel anew for each patch.
"""

import math
from typing import NamedTuple

import numpy as np

from filters.bsdef.field.calibration import Calibration
from filters.bsdef.field.weigh import weighed
from filters.core.beliefs import Ensemble
from filters.core.ensemble_filter import predict, within_bounds
from filters.core.local.choice import Choice, cross_validated
from filters.core.local.patches import Patches, patches_for
from filters.core.local.span import Linearised, Span, Update, gauss_newton
from filters.core.smoothing.ensemble import EnsembleBackwardKernel
from filters.core.step import Step
from filters.numerics.gaussians import centre
from filters.numerics.rotation import rotated
from models import Model, Observation, Stream
from models.numerics.arrays import Array, rows

_RIDGES = (1.0, 2.0, 4.0, 8.0)  # factors on the noise; 1 is Kalman's gain
_LINEAR = 0.2  # of the spread: a departure so small adds 4% to the variance. With 0.1 the scores are the same


class Pass(NamedTuple):
    """What one pass has learned. `update` is that of the kernel, and `former` that with which its members began."""

    patches: Patches
    choice: Choice
    update: Update
    former: Update | None
    arrived: Span

    def posterior(self) -> Array:
        """At the observation's time, (d, N). This last step is linear, so it needs no model run."""
        return self.update.beyond(self.former).members(self.patches, self.arrived)


def propose(kernel: Span, last: Pass) -> Array:
    """Members (d, N) at the start of the interval."""
    return last.update.members(last.patches, kernel)


def run(model: Model, members: Array, observation: Observation, rng: Stream) -> Array:
    return np.array(model.advance(members.T, observation.start, observation.time, rng).T, order="C")


def learn(
    model: Model,
    seen: Array,
    arrived: Span,
    channels: Linearised,
    calibration: Calibration,
    last: Pass | None,
) -> Pass:
    """A later pass keeps the first one's radius and ridge, so that all the passes solve one problem."""
    assert model.geometry is not None
    if last:
        patches, choice, former = last.patches, last.choice, last.update
    else:
        choice = cross_validated(model.geometry, seen, arrived, channels, _RIDGES, calibration.radius)
        patches, former = patches_for(model, choice.radius), None
    tapers = patches.tapers(model.geometry, seen, choice.radius)
    update = gauss_newton(tapers, channels, former, choice.ridge, calibration.sampling_share)
    return Pass(patches, choice, update, former, arrived)


def departure(model: Model, proposed: Array, linear: Array, observation: Observation, rng: Stream) -> float:
    """How far one run from the proposed mean ends from where a linear model would put it, as a share of the spread."""
    assert model.layout is not None
    arrived = run(model, proposed.mean(axis=1, keepdims=True), observation, rng)[:, 0]
    squares, variance = (arrived - linear.mean(axis=1)) ** 2, linear.var(axis=1)
    parts = model.layout.slices.values()
    return max(math.sqrt(squares[part].sum() / (variance[part].sum() or math.inf)) for part in parts)


def analyse(
    model: Model, belief: Ensemble, forecast: Array, observation: Observation, rng: Stream, budget: int
) -> Step:
    prediction, count = predict(forecast, observation), forecast.shape[1]
    moments, channels = weighed(forecast, observation)
    calibration, inflation = Calibration.carried_by(belief).after(moments)
    arrived, channels = Span.of(forecast).scaled(inflation), channels.scaled(inflation)
    last = learn(model, observation.seen, arrived, channels, calibration, None)
    members, passes = last.posterior(), 1
    # With process noise, members that are run again would meet other noise than the update was made for.
    while model.is_deterministic and passes * (count + 1) + count <= budget:
        proposed = propose(Span.of(rows(belief.points)).scaled(inflation), last)
        if not departure(model, proposed, members, observation, rng) > _LINEAR:
            break
        again = run(model, proposed, observation, rng)
        last = learn(
            model, observation.seen, Span.of(again), weighed(again, observation)[1], calibration, last
        )
        members, passes = last.posterior(), passes + 1
    mean = centre(members)
    members = rotated(members, rng) + mean[:, None]
    diagnostics = {
        "iterations": passes,
        "chosen_radius": last.choice.radius,
        "ridge": last.choice.ridge,
        "adapted_inflation": inflation,
        "sampling_share": calibration.sampling_share,
    }
    posterior = Ensemble(members.T, carried=calibration._replace(radius=last.choice.radius).as_carried())
    return Step(posterior, diagnostics, prediction.innovations, doubt=prediction.doubt)


def field_step(
    model: Model, belief: Ensemble, observation: Observation, rng: Stream, budget: int, smooth: bool
) -> Step:
    """It runs the model at most `budget` times."""
    forecast = run(model, belief.points.T, observation, rng)
    if observation.missing:
        step = Step(Ensemble(forecast.T, carried=belief.carried), {"iterations": 1})
    else:
        step = within_bounds(analyse(model, belief, forecast, observation, rng, budget), model)
    if not smooth:
        return step
    radius = Calibration.carried_by(step.belief).radius or 0.0
    geometry = model.geometry if radius else None
    kernel = EnsembleBackwardKernel(belief.points.T, forecast, step.belief.points.T, 1.0, geometry, radius)
    return step._replace(backward_kernel=kernel)
