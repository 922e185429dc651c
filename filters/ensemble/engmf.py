"""The ensemble Gaussian mixture filter, after Anderson and Anderson (1999).

The forecast is the mixture of N(xᵢ, B) over the members, where B is a share of their covariance. Each kernel
gets a Kalman update and the weight N(y; h(xᵢ), HBHᵀ + R). The new members are drawn from that mixture.
"""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.innovations import warning_if_diffuse
from filters.core.search import Search
from filters.core.step import Step
from filters.ensemble.ensemble_filter import EnsembleFilter
from filters.numerics.gaussians import factorise, mean_and_cov, root_of, silverman
from filters.numerics.weights import normalise, resample
from models import Model, Observation, Stream
from models.arguments.settings import Positive
from models.numerics.arrays import Array, rows


@dataclass(frozen=True)
class EnsembleMixtureFilter(EnsembleFilter):
    """The ensemble Gaussian mixture filter, with a kernel on each member.

    Args:
        samples: Number of members. By default 2,000.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor is learned from the innovations and acts before each analysis.
        bandwidth: Factor on the kernels' covariance. At 1 it follows Silverman's rule.
        linearise: Whether the sensor is linearised around each "kernel", or once over the "ensemble", which
            is far cheaper. "auto" takes the first up to four dimensions.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "engmf", samples=100).estimate.shape
        (5, 2)
    """

    bandwidth: Annotated[Positive, Search(0.05, 5.0, log=True)] = 1.0
    linearise: Literal["auto", "kernel", "ensemble"] = "auto"
    usual_samples: ClassVar[int] = 2000

    def analyse(self, model: Model, members: Array, observation: Observation, rng: Stream) -> Step:
        dim, count = members.shape
        share = self.bandwidth * silverman(count, dim) * count / (count - 1)
        each = self.linearise == "kernel" or (self.linearise == "auto" and dim <= 4)
        update = _update_each if each else _update_together
        residuals = rows(observation.residuals(members.T))
        warning = warning_if_diffuse(np.square(residuals[:, 0] - residuals[:, -1]).max())
        drawn, evidence = update(members, residuals, share, observation, rng)
        loglik = observation.log_constant + evidence - math.log(count)
        return Step(Ensemble(drawn.T), {"loglik": loglik}, forecast=(members.T, None), doubt=warning)

    def memory(self, model: Model) -> float:
        each = 0
        if self.linearise == "kernel":
            each = self.samples * model.dim
        return super().memory(model) + 64.0 * (model.dim**2 + each * (model.sensor.channels or 1))


def _update_together(
    members: Array, residuals: Array, share: float, observation: Observation, rng: Stream
) -> tuple[Array, float]:
    (dim, count), channels = members.shape, len(residuals)
    joint = share * mean_and_cov(np.concatenate([members, residuals]))[1]
    _, (inverse,), _ = factorise((joint[dim:, dim:] + np.eye(channels))[None])
    gain, whitened = inverse @ joint[dim:, :dim], inverse @ residuals
    weights, evidence, _ = normalise(-0.5 * np.einsum("ij,ij->j", whitened, whitened))
    centres = (members - gain.T @ whitened).take(resample(weights, count, rng), axis=1)
    values, vectors = np.linalg.eigh(joint[:dim, :dim] - gain.T @ gain)
    noise = (vectors * np.sqrt(np.maximum(values, 0.0))) @ rng.normals(count, dim).T
    return centres + noise, evidence + np.log(inverse.diagonal()).sum()


def _update_each(
    members: Array, residuals: Array, share: float, observation: Observation, rng: Stream
) -> tuple[Array, float]:
    dim, count = members.shape
    root = root_of(share * mean_and_cov(members)[1])
    # Differences on the kernel's own scale stay finite at a cusp, where a derivative would not.
    differences = []
    for column in root.T:
        both = observation.residuals(np.concatenate([members.T + column, members.T - column]))
        differences.append(both[:count] - both[count:])
    slopes = np.stack(differences, axis=-1) / 2
    _, inverses, _ = factorise(np.ascontiguousarray(np.einsum("nri,nrj->nij", slopes, slopes) + np.eye(dim)))
    shifts = np.einsum("nij,nj->ni", inverses, np.einsum("nri,rn->ni", slopes, residuals))
    distances = np.square(residuals).sum(axis=0) - np.square(shifts).sum(axis=1)
    observation.counters.weigh(members.T, distances)
    weights, evidence, _ = normalise(np.log(np.einsum("nii->ni", inverses)).sum(axis=1) - distances / 2)
    ancestors = resample(weights, count, rng)
    moves = np.einsum("nji,nj->in", inverses[ancestors], rng.normals(count, dim) - shifts[ancestors])
    return members.take(ancestors, axis=1) + root @ moves, evidence
