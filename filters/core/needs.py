"""What a method may need of a model. Each check says why, and what to use instead."""

from filters.core.protocol import Filter
from models import InputError, Model
from models.arguments.settings import Unsupported


def require_own_likelihood(method: Filter) -> None:
    if not method.has_likelihood:
        raise Unsupported("it gives no log-likelihood; try bsdef, pf, eakf or ukf")


def require_smoother(method: Filter, smooth: bool | int) -> None:
    if smooth and not method.has_smoother:
        raise InputError("it has no smoother; try bsdef, pf, etkf or ukf")
    if (paths := getattr(method, "keep_paths", 0)) and method.has_smoother:
        if smooth is not True:
            raise InputError("keep_paths needs smooth=true, since a fixed lag draws no whole paths")
        if paths >= getattr(method, "samples", 0):
            raise InputError("keep_paths must be less than samples")


def require_likelihood(model: Model) -> None:
    sensor = model.sensor
    if sensor.is_additive and sensor.noise is not None and not sensor.noise.has_density:
        raise InputError("it needs some noise on every channel; kalman, ekf and ukf take a sensor with none")


def require_gaussian_noise(model: Model, zero: bool = False) -> None:
    """With `zero`, the noise may be 0."""
    if model.sensor.noise is None:
        raise InputError(
            "it needs Gaussian observation noise (obs_std or obs_cov), and this model has only its own "
            "log_likelihood; give the model obs_std too, or use bsdef, pf or apf, which take any likelihood"
        )
    if not (zero or model.sensor.noise.has_density):
        raise InputError("it needs some noise on every channel; kalman, ekf and ukf take a sensor with none")


def require_equations(model: Model) -> None:
    if model.is_simulator:
        raise InputError(
            "it needs the transition without its noise, and this model is a simulator; try pf, bsdef or enkf"
        )


def require_additive_noise(model: Model, instead: str) -> None:
    require_equations(model)
    if not model.has_additive_noise:
        raise InputError(f"it needs process noise that does not depend on the state; try {instead}")


def require_bounds(method: Filter, model: Model) -> None:
    if model.bounds and method.keeps_bounds is False:
        raise InputError("it cannot keep the state within its bounds; try bsdef, pf, etkf or rhf")


def require_independent_noise(model: Model) -> None:
    if model.sensor.noise and model.sensor.noise.root.ndim == 2:
        raise InputError("it weighs channel by channel, so it needs uncorrelated observation noise")


def require_separate_channels(model: Model) -> None:
    if model.geometry and model.sensor.noise and model.sensor.noise.root.ndim == 2:
        raise InputError("it localises channel by channel, so it needs uncorrelated observation noise")
