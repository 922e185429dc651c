"""Random problems on rings and fields: voids, clusters, gaps in time, starts from the climate, and wrong models."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import models
from models.problems.flows import kolmogorov

BUDGETS = (5, 8, 12, 20, 40, 80, 160, 400)
NETWORKS = ("void", "clusters", "scattered")


class Problem(NamedTuple):
    model: Any
    truth: Any
    observations: Any
    budget: int
    traits: dict


def _places(network, shape, rng):
    """The numbers of the observed points of a periodic grid."""
    points = np.argwhere(np.ones(shape))
    if network == "void":
        return np.flatnonzero(points[:, 0] < rng.uniform(0.4, 0.8) * shape[0])[:: len(shape)]
    count = max(int(rng.uniform(0.25, 0.7) * len(points) / len(shape) ** 2), 4)
    if network == "scattered":
        return np.sort(rng.choice(len(points), count, replace=False))
    centres = rng.uniform(0, shape, (4, len(shape)))
    near = centres[rng.integers(4, size=count)] + rng.normal(0, shape[0] / 20, (count, len(shape)))
    return np.sort(np.ravel_multi_index(near.astype(int).T, shape, mode="wrap"))


def _ring(rng, is_wrong):
    """The truth's step, the filter's, and the grid's shape."""
    size, count = int(rng.integers(24, 73)), int(rng.choice([1, 2, 4]))
    flows = [models.lorenz96(size, forcing=forcing).flow for forcing in (8.0, 8.0 - is_wrong)]
    return *(lambda x, f=f: f(x.reshape(-1, size), 0.0, 0.05, count).reshape(x.shape) for f in flows), (size,)


def _field(rng, is_wrong):
    count = int(rng.choice([5, 20]))
    flows = [kolmogorov.integrator(16, 0.02, 0.1, forcing) for forcing in (4.0, 4.0 - 0.5 * is_wrong)]
    return *(lambda x, f=f: f(x, count) for f in flows), (16, 16)


def sparse_ring(seed):
    """Lorenz-96 with a void or with few channels. These may be so sharp that a forecast misses by ten deviations."""
    rng = np.random.default_rng([seed, 7])
    dim = int(rng.choice([40, 48, 60]))
    noise, prior = float(rng.choice([0.05, 0.2, 0.5, 1.0])), float(rng.choice([0.1, 1.0, 3.6]))
    if rng.random() < 0.65:
        network, channels = "void", {"observed": int(dim * rng.uniform(0.3, 0.85))}
    else:
        network, channels = "few channels", {"observe_every": int(rng.choice([3, 4, 6, 8]))}
    substeps, budget = int(rng.choice([1, 1, 2, 4])), int(rng.choice([5, 10, 20, 40, 80, 160, 400, 1000]))
    ring = {"obs": "identity", "diffusion": 0, "start": "attractor", "obs_std": noise, "prior_std": prior}
    model = models.lorenz96(dim, dt=0.05 * substeps, substeps=substeps, steps=200, **ring, **channels)
    twin = model.simulate(seed=seed)
    return Problem(twin.model, twin.truth, twin.observations, budget, {"network": network, "budget": budget})


def random_problem(seed):
    rng = np.random.default_rng([seed, 29])
    is_field, is_wrong, from_climate, has_gaps = (rng.random(4) < [0.25, 0.25, 0.4, 0.5]).tolist()
    true_step, step, shape = (_field if is_field else _ring)(rng, is_wrong)
    steps, states = 60 if is_field else 200, [rng.standard_normal((1, *shape))]
    for _ in range(300 + 600 + steps):
        states.append(true_step(states[-1]))
    climate, (origin, *truth) = np.concatenate(states[300:800]), np.concatenate(states[-steps - 1 :])

    def sample_prior(count, generator):
        draws = climate[generator.choice(len(climate), count, replace=count > len(climate))]
        return draws if from_climate else origin + 0.2 * (draws - climate.mean(axis=0))

    network, std = NETWORKS[seed % 3], float(rng.choice([0.05, 0.15, 0.3]) * climate.std())
    places, names = _places(network, shape, rng), ("y", "x")[-len(shape) :]
    model = models.discrete(
        step,
        layout=xr.DataArray(np.zeros(shape), dims=names),
        periodic=dict(zip(names, shape, strict=True)),
        network=dict(zip(names, np.array(np.unravel_index(places, shape), float), strict=True)),
        obs_std=std,
        sample_prior=sample_prior,
    )
    truth = np.reshape(truth, (steps, -1))
    observations = truth[:, places] + std * rng.standard_normal((steps, len(places)))
    if has_gaps:
        observations[rng.random(observations.shape) < 0.2] = np.nan
        observations[steps // 2 : steps // 2 + steps // 12] = np.nan
    budget = int(rng.choice(BUDGETS[: 6 if is_field else None]))
    flags = {"field": is_field, "wrong": is_wrong, "from_climate": from_climate, "gaps": has_gaps}
    return Problem(model, truth, observations, budget, {"network": network, "budget": budget, **flags})
