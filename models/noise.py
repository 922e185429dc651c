"""Process noise and observation errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import special

from models.arguments.settings import InputError, SettingError, Unsupported
from models.numerics.arrays import Array, Field, rows
from models.numerics.jit import compiled

# Centred Gaussian noise, which is kept as a vector of deviations when it is uncorrelated.


@compiled
def _scale_and_add(draws: Array, std: Array, scale: float, centres: Array) -> None:
    for j in range(draws.shape[0]):
        factor = std[j] * scale
        for i in range(draws.shape[1]):
            draws[j, i] = centres[j, i] + factor * draws[j, i]


def numbers(name: str, value: Any) -> Array:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise SettingError(f"{name} must hold numbers, but is {value!r}") from None
    if not np.isfinite(array).all():
        raise SettingError(f"{name} must be finite, but is {value!r}")
    return array


def index_mask(name: str, value: Any, size: int) -> Array:
    indices = np.ravel(value)
    if indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= size):
        raise SettingError(f"{name}={value!r} is not valid: expected a list of numbers from 0 to {size - 1}")
    return np.isin(np.arange(size), indices)


@dataclass(frozen=True, eq=False)
class Noise:
    """root · N(0, I), where `root` is a vector (d,) of deviations or a matrix (d, m)."""

    root: Array

    @classmethod
    def from_std(cls, name: str, value: Any, size: int) -> "Noise":
        root = numbers(name, value)
        if root.shape in ((), (1,)):
            root = np.full(size, root.item())
        if root.ndim > 2 or len(root) != size or root.size == 0:
            raise SettingError(
                f"{name} must be a number, a vector of {size} or a matrix of {size} rows, "
                f"but has shape {root.shape}"
            )
        if root.ndim == 1 and (root < 0).any():
            raise SettingError(f"{name}={value!r} is not valid: expected deviations of at least 0")
        return cls(root)

    @classmethod
    def from_cov(cls, name: str, value: Any, size: int) -> "Noise":
        cov = np.atleast_2d(numbers(name, value))
        if cov.shape != (size, size):
            raise SettingError(f"{name} must have shape {(size, size)}, but has shape {cov.shape}")
        scale = np.sqrt(np.abs(np.diag(cov)))
        scale[scale == 0] = 1.0
        correlation = cov / np.outer(scale, scale)
        values, vectors = np.linalg.eigh(correlation)
        if not np.allclose(correlation, correlation.T) or values[0] < -1e-10:
            raise SettingError(f"{name} must be symmetric and positive semi-definite")
        if np.array_equal(cov, np.diag(np.diag(cov))):
            return cls(np.sqrt(np.diag(cov)))
        return cls(scale[:, None] * vectors * np.sqrt(np.where(values > 1e-14, values, 0.0)))

    @property
    def width(self) -> int:
        """How many independent draws one sample takes."""
        return int(self.root.shape[-1])

    @cached_property
    def cov(self) -> Array:
        if self.root.ndim == 1:
            return np.diag(self.root**2)
        return self.root @ self.root.T

    @cached_property
    def std(self) -> Array:
        if self.root.ndim == 1:
            return np.abs(self.root)
        return np.linalg.norm(self.root, axis=1)

    @cached_property
    def columns(self) -> Array:
        """The root as a matrix (d, m), without the columns that are zero."""
        matrix = np.diag(self.root) if self.root.ndim == 1 else self.root
        return np.ascontiguousarray(matrix[:, matrix.any(axis=0)])

    @cached_property
    def is_zero(self) -> bool:
        return not self.root.any()

    @cached_property
    def has_density(self) -> bool:
        if self.root.ndim == 1:
            return bool(self.root.all())
        std = np.linalg.norm(self.root, axis=1, keepdims=True)
        return bool(std.all() and np.linalg.matrix_rank(self.root / std, tol=1e-7) == len(self.root))

    def colour(self, draws: Array) -> Array:
        """Standard draws (n, width) as noise (n, d)."""
        if self.root.ndim == 1:
            return draws * self.root
        return (self.root @ draws.T).T

    def cov_over(self, points: Array, weights: Array | None = None) -> Array:
        """The same for all points."""
        return self.cov

    def perturb(self, centres: Array, draws: Array, scale: float, origins: Array | None = None) -> Array:
        """centres + scale · noise. The draws are overwritten."""
        if self.root.ndim == 2:
            return centres + scale * self.colour(draws)
        out = rows(draws)
        _scale_and_add(out, self.root, scale, rows(centres))
        return out.T


@dataclass(frozen=True, eq=False)
class StateNoise:
    """σ(x) · N(0, I). `roots` maps points (n, d) to deviations (n, d) or to matrices (n, d, width)."""

    roots: Field
    width: int
    is_diagonal: bool
    has_density: bool  # near the prior's mean
    is_zero = False

    @property
    def cov(self) -> Array:
        raise Unsupported("this model's noise depends on the state, so it has no single covariance")

    def cov_over(self, points: Array, weights: Array | None = None) -> Array:
        """The weighted mean of σσᵀ over those of the points (n, d) at which it is finite."""
        roots = np.asarray(self.roots(points), dtype=np.float64)
        finite = np.isfinite(roots.reshape(len(roots), -1)).all(axis=1)
        roots, shares = roots[finite], (np.ones(len(roots)) if weights is None else weights)[finite]
        if self.is_diagonal:
            total = np.diag(shares @ roots**2)
        else:
            total = np.einsum("n,nim,njm->ij", shares, roots, roots)
        return total / shares.sum()

    def perturb(self, centres: Array, draws: Array, scale: float, origins: Array | None = None) -> Array:
        """centres + scale · σ(origins) · draws. Taking σ where the step began makes the equation Itô's."""
        roots = self.roots(centres if origins is None else origins)
        return centres + scale * (
            roots * draws if self.is_diagonal else np.einsum("nim,nm->ni", roots, draws)
        )


def gaussian_noise(name: str, std: Any, cov: Any, size: int) -> Noise:
    """From the arguments NAME_std and NAME_cov."""
    if cov is not None and std is not None:
        raise InputError(f"give either {name}_std or {name}_cov, not both")
    if cov is not None:
        return Noise.from_cov(f"{name}_cov", cov, size)
    return Noise.from_std(f"{name}_std", 1.0 if std is None else std, size)


# The distributions that observation noise can follow, each scaled to mean 0 and variance 1.

DistributionName = Literal["gaussian", "laplace", "student"]
_FREEDOM = 5  # the fewest whole degrees of freedom at which Student's distribution has a kurtosis
_STUDENT_CONSTANT = (
    math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - 0.5 * math.log((_FREEDOM - 2) * math.pi)
)


@dataclass(frozen=True)
class Distribution:
    """A symmetric distribution. `log_density` and its derivative `slope` act on each number alone.

    `tail` gives the probability of exceeding a positive number.
    """

    log_density: Field
    slope: Field
    draw: Callable[[np.random.Generator, tuple[int, int]], Array]
    kurtosis: float
    tail: Field


GAUSSIAN = Distribution(
    lambda e: -0.5 * (e * e + math.log(2 * math.pi)),
    np.negative,
    lambda rng, shape: rng.standard_normal(shape),
    kurtosis=3.0,
    tail=lambda e: special.ndtr(-e),
)
DISTRIBUTIONS = {
    "gaussian": GAUSSIAN,
    "laplace": Distribution(
        lambda e: -math.sqrt(2) * np.abs(e) - 0.5 * math.log(2),
        lambda e: -math.sqrt(2) * np.sign(e),
        lambda rng, shape: rng.laplace(0.0, math.sqrt(0.5), shape),
        kurtosis=6.0,
        tail=lambda e: 0.5 * np.exp(-math.sqrt(2) * e),
    ),
    "student": Distribution(
        lambda e: _STUDENT_CONSTANT - (_FREEDOM + 1) / 2 * np.log1p(e * e / (_FREEDOM - 2)),
        lambda e: -(_FREEDOM + 1) * e / (_FREEDOM - 2 + e * e),
        lambda rng, shape: math.sqrt(1 - 2 / _FREEDOM) * rng.standard_t(_FREEDOM, shape),
        kurtosis=3 + 6 / (_FREEDOM - 4),
        tail=lambda e: special.stdtr(_FREEDOM, -e / math.sqrt(1 - 2 / _FREEDOM)),
    ),
}
