"""The ensemble transform: a Gaussian update in the subspace of N members, for one analysis or for many at once.

The members are written as mean + A Bᵀ, where the n = N − 1 columns of B are orthonormal and sum to 0. An analysis
turns them into mean + A (w + T Bᵀ). With the information S = YᵀR⁻¹Y = V diag(λ) Vᵀ, Kalman's update is

    w = V diag(g) Vᵀ YᵀR⁻¹(y − ȳ),    T = V diag(√(n g)) Vᵀ,    g = 1/(n + λ).

That is a ridge regression across the members, so its residuals are too small: each member has helped to fit its
own correction. Generalised cross-validation (Golub, Heath and Wahba, 1979) gives the errors that a member would
have if it had been left out.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from filters.numerics.eigen import batched_eigh
from filters.numerics.patches import Patches, information_sums
from models.numerics.arrays import Array


@functools.lru_cache(maxsize=4)
def basis(count: int) -> Array:
    """B, (N, N − 1)."""
    return np.ascontiguousarray(linalg.helmert(count).T)


class Subspace(NamedTuple):
    """Members as their mean (d,) and their anomalies A (d, N − 1)."""

    mean: Array
    anomalies: Array

    @classmethod
    def of(cls, members: Array) -> "Subspace":
        """From members (d, N)."""
        return cls(members.mean(axis=1), members @ basis(members.shape[1]))

    @property
    def variance(self) -> Array:
        return np.einsum("ij,ij->i", self.anomalies, self.anomalies) / self.anomalies.shape[1]

    @property
    def members(self) -> Array:
        return self.mean[:, None] + self.anomalies @ basis(self.anomalies.shape[1] + 1).T


def moved_copy(forecast: Subspace, neighbours: list[Array], turn: int) -> Array:
    """The anomalies, each moved by one grid point. They take the directions in turn, and variances stay in place."""
    moved = np.empty_like(forecast.anomalies)
    for index, neighbour in enumerate(neighbours):
        columns = slice((index - turn) % len(neighbours), None, len(neighbours))
        moved[:, columns] = forecast.anomalies[neighbour, columns]
    spread = np.sqrt(Subspace(forecast.mean, moved).variance)
    return moved * (np.sqrt(forecast.variance) / np.where(spread > 0, spread, np.inf))[:, None]


class Linearised(NamedTuple):
    """Channels as linear Gaussian ones: their anomalies Y (r, n), precisions R⁻¹ (r,), and R⁻¹(y − ȳ) as `pull`."""

    anomalies: Array
    precision: Array
    pull: Array

    @classmethod
    def of_residuals(cls, residual: Array, anomalies: Array) -> "Linearised":
        """From the mean (r,) and the anomalies (r, N) of the members' whitened residuals."""
        return cls(anomalies @ basis(anomalies.shape[1]), np.ones(len(residual)), -residual)


class Update(NamedTuple):
    """Each patch's w (P, n) and T (P, n, n)."""

    shift: Array
    transform: Array

    def members(self, patches: Patches, subspace: Subspace) -> Array:
        """The updated members (d, N)."""
        weights = self.transform @ basis(self.shift.shape[1] + 1).T
        weights += self.shift[:, :, None]
        members = patches.mix(weights, subspace.anomalies)
        members += subspace.mean[:, None]
        return members

    def beyond(self, former: "Update | None") -> "Update":
        """The same update, for members that the `former` one has already moved."""
        if former is None:
            return self
        undo = np.linalg.inv(former.transform)
        return Update(_times(undo, self.shift - former.shift), undo @ self.transform)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def left_out_shares(spectrum: Array) -> Array:
    """The share of the variance along each eigenvector that is left as the error of a member that was left out."""
    size = spectrum.shape[-1]
    gain = 1 / (size + spectrum)
    return (gain / gain.mean(axis=-1, keepdims=True)) ** 2 + size * spectrum * gain**2


class Information(NamedTuple):
    """For each of b analyses, S = V diag(λ) Vᵀ on its range: `values` λ (b, k) and `vectors` V (b, n, k).

    `pull` (b, k) is Vᵀ YᵀR⁻¹(y − ȳ).
    """

    values: Array
    vectors: Array
    pull: Array

    @classmethod
    def of_sums(cls, information: Array, slope: Array) -> "Information":
        """From S (b, n, n) and YᵀR⁻¹(y − ȳ), (b, n)."""
        values, vectors = batched_eigh(information)
        return cls(np.maximum(values, 0.0), vectors, _times(vectors.mT, slope))

    @classmethod
    def of_channels(cls, anomalies: Array, innovations: Array) -> "Information":
        """From the whitened Y (b, r, n) and y − ȳ (b, r). With few channels, YYᵀ is the smaller matrix to decompose."""
        if anomalies.shape[1] >= anomalies.shape[2]:
            return cls.of_sums(anomalies.mT @ anomalies, _times(anomalies.mT, innovations))
        _, left = batched_eigh(anomalies @ anomalies.mT)
        vectors = anomalies.mT @ left
        values = np.einsum("bnk,bnk->bk", vectors, vectors)
        lengths = np.sqrt(values)
        vectors *= (1 / (lengths + 1e-300))[:, None]
        return cls(values, vectors, lengths * _times(left.mT, innovations))


class Transform(NamedTuple):
    """For each of b analyses, the `shift` w (b, n), and T = I + V diag(factors − 1) Vᵀ."""

    shift: Array
    vectors: Array
    factors: Array

    def applied(self, anomalies: Array) -> tuple[Array, Array]:
        """From anomalies A (b, m, n), the mean's shift Aw (b, m) and the new anomalies AT."""
        along = anomalies @ self.vectors
        along *= (self.factors - 1)[:, None]
        return _times(anomalies, self.shift), anomalies + along @ self.vectors.mT


def ensemble_transform(information: Information, size: int) -> Transform:
    """The transform for N = size + 1 members."""
    gain = 1 / (size + information.values)
    return Transform(
        _times(information.vectors, gain * information.pull), information.vectors, np.sqrt(size * gain)
    )


def gauss_newton(tapers: sparse.csr_array, channels: Linearised, former: Update | None = None) -> Update:
    """Each patch's update of the prior, from the channels of members that the `former` update has moved."""
    information = information_sums(tapers, channels.anomalies, channels.precision)
    slope = tapers @ (channels.anomalies * channels.pull[:, None])
    if former is not None:
        undo = np.linalg.inv(former.transform)
        information = undo @ information @ undo
        slope = _times(undo, slope) + _times(information, former.shift)
    size = slope.shape[1]
    shift, vectors, factors = ensemble_transform(Information.of_sums(information, slope), size)
    return Update(shift, (vectors * factors[:, None]) @ vectors.mT)
