"""The prior of a model: a Gaussian, a mixture of Gaussians, or a sampler."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from models.arguments.settings import InputError, SettingError
from models.noise import Noise, gaussian_noise, numbers
from models.numerics.angles import circular_mean, gathered, nearest
from models.numerics.arrays import Array

Sampler = Callable[[int, np.random.Generator], Array]
_MOST_NUMBERS = 2_000_000
_DRAWS = 40_000  # for a sampler's moments: the mean is then good to 0.005 deviations


@dataclass(frozen=True, eq=False)
class Kernels:
    """A Gaussian mixture, with weights (K,), means (K, d) and a noise for each. Calling it draws from it."""

    weights: Array
    means: Array
    noises: tuple[Noise, ...]

    @property
    def covs(self) -> Array:
        return np.array([noise.cov for noise in self.noises])

    def __call__(self, count: int, rng: np.random.Generator) -> Array:
        labels = rng.choice(len(self.weights), count, p=self.weights)
        points = self.means[labels]
        for k, noise in enumerate(self.noises):
            points[labels == k] += noise.colour(
                rng.standard_normal((np.count_nonzero(labels == k), noise.width))
            )
        return points


@dataclass(frozen=True, eq=False)
class Prior:
    """The distribution of the state before the first observation.

    Attributes:
        mean: Its mean (d,).
        noise: The Gaussian that has its covariance, and a mean of 0.
        sampler: Draws from it, if it is not that Gaussian.
        time: When it holds. None means one dt before the first observation.
    """

    mean: Array
    noise: Noise
    sampler: Sampler | None = None
    time: float | None = None


def gaussian_prior(mean: Any, std: Any, cov: Any, size: int) -> Prior:
    centre = numbers("prior_mean", mean)
    if centre.shape not in ((), (size,)):
        raise SettingError(f"prior_mean must be a number or a vector of {size}, but has shape {centre.shape}")
    return Prior(np.broadcast_to(centre, size).copy(), gaussian_noise("prior", std, cov, size))


def gaussian_sampler(mean: Array, noise: Noise) -> Sampler:
    return lambda count, rng: mean + noise.colour(rng.standard_normal((count, noise.width)))


def mixture_prior(weights: Any, mean: Any, std: Any, cov: Any) -> Prior:
    """Each argument has one entry for each kernel."""
    shares, means = numbers("prior_weights", weights), numbers("prior_mean", mean)
    if shares.ndim != 1 or (shares <= 0).any() or not shares.size:
        raise SettingError(f"prior_weights must be a vector of positive numbers, but is {weights!r}")
    count = len(shares)
    if means.ndim not in (1, 2) or len(means) != count:
        raise SettingError(
            f"prior_mean must have a row for each of the {count} kernels, but has shape {means.shape}"
        )
    means, spreads = means.reshape(count, -1), []
    for name, value in (("prior_std", std), ("prior_cov", cov)):
        each = None if value is None else numbers(name, value)
        if each is not None and each.ndim and len(each) != count:
            raise SettingError(
                f"{name} must have an entry for each of the {count} kernels, but has shape {each.shape}"
            )
        spreads.append(list(each) if each is not None and each.ndim else [each] * count)
    noises = tuple(gaussian_noise("prior", a, b, means.shape[1]) for a, b in zip(*spreads, strict=True))
    kernels = Kernels(shares / shares.sum(), means, noises)
    centre = kernels.weights @ means
    total = np.tensordot(kernels.weights, kernels.covs, 1) + (means - centre).T * kernels.weights @ (
        means - centre
    )
    return Prior(centre, Noise.from_cov("prior_cov", total, len(centre)), kernels)


def sampled_prior(sample: Any, field_size: int | None = None) -> Prior:
    """Its moments are those of many draws. A large field's spread is the anomalies of fewer draws."""
    if field_size is None:
        draws = _DRAWS
    else:
        draws = min(max(_MOST_NUMBERS // field_size, 20), _DRAWS)

    def sampler(count: int, rng: np.random.Generator) -> Array:
        points = np.array(sample(count, rng), dtype=np.float64, order="F")
        if points.ndim != 2 or len(points) != count or not np.isfinite(points).all():
            raise InputError(
                f"sample_prior({count}, rng) must return finite points of shape ({count}, d), but returned "
                f"shape {points.shape}"
            )
        return points

    try:
        points = sampler(draws, np.random.default_rng(0))
    except (TypeError, AttributeError) as error:
        raise InputError(f"sample_prior must be a function of (count, rng): {error}") from error
    if field_size and field_size > 256:
        mean = points.mean(axis=0)
        return Prior(mean, Noise(np.ascontiguousarray((points - mean).T) / np.sqrt(draws - 1)), sampler)
    cov = np.atleast_2d(np.cov((points - points[0]).T))  # the shift keeps a fixed component's variance at 0
    mean = points[0] + (points - points[0]).mean(axis=0)
    return Prior(mean, Noise.from_cov("sample_prior", cov, len(cov)), sampler)


def gathered_prior(sampler: Sampler, angles: Array) -> Prior:
    """The same prior with its angles on one turn, so that it has their mean and spread on the circle."""
    if isinstance(sampler, Kernels):
        return mixture_prior(
            sampler.weights, gathered(sampler.means, angles, sampler.weights), None, sampler.covs
        )
    centre = circular_mean(sampler(_DRAWS, np.random.default_rng(0)))
    return sampled_prior(lambda count, rng: nearest(sampler(count, rng), centre, angles))


def augmented(prior: Prior, mean: Array, std: Array) -> Prior:
    """With further components, which are independent and Gaussian."""
    plain, sampler = prior.sampler, None

    def widened(noise: Noise) -> Noise:
        return Noise(
            np.append(noise.root, std) if noise.root.ndim == 1 else block_diag(noise.root, np.diag(std))
        )

    if isinstance(plain, Kernels):
        means = np.hstack([plain.means, np.tile(mean, (len(plain.means), 1))])
        sampler = Kernels(plain.weights, means, tuple(map(widened, plain.noises)))
    elif plain is not None:

        def sampler(count: int, rng: np.random.Generator) -> Array:  # type: ignore[misc]
            return np.hstack([plain(count, rng), mean + std * rng.standard_normal((count, len(mean)))])

    return Prior(np.append(prior.mean, mean), widened(prior.noise), sampler, prior.time)
