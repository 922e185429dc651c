"""`sde`: a checked model from plain functions and numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from models.arrays import Array, Field
from models.dynamics import Dynamics, Integrator
from models.laws import LAWS, LawName
from models.model import Geometry, Model
from models.noise import Noise, numbers
from models.observation import Sensor
from models.operators import OPERATORS
from models.parameters import Count, InputError, Positive, SettingError, check
from models.shapes import check_vectorised, probe_points, smallest_dimension


def sde(
    drift: Field,
    diffusion: ArrayLike | Callable[[float], ArrayLike] = 0.0,
    observe: Field | None = None,
    *,
    obs_std: ArrayLike | None = None,
    obs_cov: ArrayLike | None = None,
    obs_noise: LawName = "gaussian",
    log_likelihood: Callable[[Array, Array], Array] | None = None,
    sample_observation: Callable[[Array, np.random.Generator], Array] | None = None,
    prior_mean: ArrayLike = 0.0,
    prior_std: ArrayLike | None = None,
    prior_cov: ArrayLike | None = None,
    prior_time: float | None = None,
    dim: int | None = None,
    dt: float = 0.1,
    steps: int = 100,
    substeps: int = 1,
    integrator: Integrator = "rk4",
    divergence: Field | float | None = None,
    positions: ArrayLike | None = None,
    channel_positions: ArrayLike | None = None,
    period: float | None = None,
) -> Model:
    """Build the model dX = drift(X) dt + diffusion dW, which is seen as observe(X) + noise.

    Functions map arrays (..., d) row by row, so index them with x[..., i]. They are tried on a few points
    here. After each integrator step of length h, diffusion · √h · N(0, I) is added.

    Args:
        drift: The function b, from (..., d) to (..., d).
        diffusion: σ, as a number, a vector (d,) or a matrix (d, m), or a function of time that gives one of
            these. Zeros are allowed.
        observe: The function h, from (..., d) to (..., r). By default the state itself is observed.
        obs_std: Standard deviation of the observation noise, as a number, a vector (r,) or a matrix root. By
            default 1.
        obs_cov: The noise's covariance matrix (r, r), in place of obs_std.
        obs_noise: The noise's law. A law other than the Gaussian needs uncorrelated channels.
        log_likelihood: In place of added noise, any log p(y | x) with its constants. It maps x (..., d) and y
            (r,) to (...), and must skip the channels of y that are NaN.
        sample_observation: Draws observations (..., r) from x (..., d) and a generator. A model with its own
            likelihood needs this to be simulated.
        prior_mean: Mean of the Gaussian prior, as a number or a vector (d,).
        prior_std: Its standard deviation, as a number, a vector (d,) or a matrix root. By default 1.
        prior_cov: Its covariance matrix (d, d), in place of prior_std.
        prior_time: When the prior holds. By default, one dt before the first observation.
        dim: The number d of components. By default it is the length of the vectors given, or else the least
            that the functions accept.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        integrator: Runge–Kutta of order four, or Euler.
        divergence: div b, as a constant or a function from (..., d) to (...). Only `bsdef_paper` and the
            ablations of `bsdef` use it. By default it is found by finite differences.
        positions: Where the components lie, (d,) or (d, k), for localisation.
        channel_positions: Where the channels lie, (r,) or (r, k). By default the same as positions.
        period: The length of the ring, if the positions lie on one.

    Returns:
        The model.

    Raises:
        InputError: If a value or a function's result has the wrong shape or range.

    Examples:
        >>> model = models.sde(lambda x: x - x**3, diffusion=0.9, observe=np.square, obs_std=0.3, steps=20)
        >>> model.simulate(seed=0).observations.shape
        (20, 1)
    """
    observe = OPERATORS["identity"] if observe is None else observe
    prior_time = check("prior_time", float | None, prior_time)
    first_diffusion = _first_value(diffusion, prior_time or 0.0) if callable(diffusion) else diffusion
    sized = {"prior_mean": prior_mean, "prior_std": prior_std, "prior_cov": prior_cov}
    size = check("dim", Count | None, dim) or _size({**sized, "diffusion": first_diffusion})
    size = size or smallest_dimension(drift, observe)
    mean = numbers("prior_mean", prior_mean)
    if mean.shape not in ((), (size,)):
        raise SettingError(f"prior_mean must be a number or a vector of {size}, but has shape {mean.shape}")
    mean = np.broadcast_to(mean, size).copy()
    prior = _gaussian("prior", prior_std, prior_cov, size)
    points = probe_points(mean, prior.root if prior.root.ndim == 1 else np.sqrt(np.diag(prior.cov)))

    check_vectorised("drift", drift, points, (size,))
    if callable(divergence):
        check_vectorised("divergence", divergence, points, ())
    else:
        divergence = check("divergence", float | None, divergence)
    (channels,) = check_vectorised("observe", observe, points, None)
    law = LAWS[check("obs_noise", LawName, obs_noise)]
    if log_likelihood is None:
        noise = _gaussian("obs", obs_std, obs_cov, channels)
        if not noise.has_density:
            raise SettingError("obs_std or obs_cov must give every channel some noise of its own, above 0")
        if obs_noise != "gaussian" and noise.root.ndim == 2:
            raise SettingError(f"obs_noise={obs_noise} needs uncorrelated channels: give obs_std as a vector")
        if sample_observation is not None:
            _sampled(sample_observation, points, channels)
        sensor = Sensor(observe, channels, noise, None, sample_observation, law)
    elif obs_std is not None or obs_cov is not None or obs_noise != "gaussian":
        raise InputError("give either log_likelihood or added noise (obs_std, obs_cov, obs_noise), not both")
    else:
        sensor = _own_sensor(observe, log_likelihood, sample_observation, points)

    constant = Noise.from_std("diffusion", first_diffusion, size)
    return Model(
        dynamics=Dynamics(drift, check("integrator", Integrator, integrator), divergence),
        diffusion=_varying(diffusion, size) if callable(diffusion) else constant,
        sensor=sensor,
        prior_mean=mean,
        prior=prior,
        dt=check("dt", Positive, dt),
        steps=check("steps", Count, steps),
        substeps=check("substeps", Count, substeps),
        prior_time=prior_time,
        geometry=_geometry(positions, channel_positions, period, size, channels),
    )


def _size(values: dict[str, Any]) -> int | None:
    arrays = (numbers(name, value) for name, value in values.items() if value is not None)
    return next((len(array) for array in arrays if array.ndim), None)


def _gaussian(name: str, std: ArrayLike | None, cov: ArrayLike | None, size: int) -> Noise:
    if cov is None:
        return Noise.from_std(f"{name}_std", 1.0 if std is None else std, size)
    if std is not None:
        raise InputError(f"give either {name}_std or {name}_cov, not both")
    return Noise.from_cov(f"{name}_cov", cov, size)


def _first_value(diffusion: Callable[[float], ArrayLike], time: float) -> ArrayLike:
    limit = "diffusion must be a function of time alone, since the noise cannot depend on the state"
    code = getattr(diffusion, "__code__", None)
    if code and code.co_argcount and code.co_varnames[0].lower() in ("x", "state"):
        raise InputError(f"{limit}, but its argument is called {code.co_varnames[0]}")
    try:
        return diffusion(time)
    except (TypeError, IndexError, AttributeError) as error:
        raise InputError(
            f"{limit}, but diffusion({time:g}) raised {type(error).__name__}: {error}"
        ) from error


def _varying(diffusion: Callable[[float], ArrayLike], size: int) -> Callable[[float], Noise]:
    def noise_at(time: float) -> Noise:
        value = numbers(f"diffusion({time:g})", diffusion(time))
        # σ(t) may pass through zero; its sign does not change the law.
        return Noise.from_std(f"diffusion({time:g})", np.abs(value) if value.ndim < 2 else value, size)

    return noise_at


def _own_sensor(
    observe: Field,
    log_likelihood: Callable[[Array, Array], Array],
    sample: Callable[[Array, np.random.Generator], Array] | None,
    points: Array,
) -> Sensor:
    if not callable(log_likelihood):
        raise InputError(f"log_likelihood must be a function of (x, y), but is {log_likelihood!r}")
    if sample is None:
        return Sensor(observe, None, None, log_likelihood)
    values = _sampled(sample, points, None)
    check_vectorised("log_likelihood", lambda x: log_likelihood(x, values[0].copy()), points, ())
    return Sensor(observe, values.shape[1], None, log_likelihood, sample)


def _sampled(
    sample: Callable[[Array, np.random.Generator], Array], points: Array, width: int | None
) -> Array:
    values = np.asarray(sample(points.copy(), np.random.default_rng(0)), dtype=np.float64)
    if values.ndim != 2 or values.shape != (len(points), width or values.shape[1]):
        raise InputError(
            f"sample_observation was given points of shape {points.shape} and should return "
            f"shape ({len(points)}, {width or 'r'}), but returned shape {values.shape}"
        )
    return values


def _geometry(
    positions: ArrayLike | None, of_channels: ArrayLike | None, period: float | None, dim: int, channels: int
) -> Geometry | None:
    if positions is None:
        if of_channels is not None or period is not None:
            raise InputError("channel_positions and period need positions")
        return None
    states = numbers("positions", positions)
    places = states if of_channels is None else numbers("channel_positions", of_channels)
    for name, array, size in (("positions", states, dim), ("channel_positions", places, channels)):
        if array.shape != (size, *states.shape[1:2]):
            raise SettingError(f"{name} must hold {size} places, but has shape {array.shape}")
    period = check("period", Positive | None, period)
    return Geometry(states.reshape(dim, -1), places.reshape(channels, -1), period)
