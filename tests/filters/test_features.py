"""Every method on every kind of model: it agrees with an independent answer, or it is refused with a reason.

The table in docs/methods.md says which, and is read here.
"""

import functools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import models
import pipeline
from pipeline.config.folders import Folders

STEPS = 8
TIMES = np.cumsum([0.2, 0.2, 0.1, 0.6, 0.2, 0.2, 0.4, 0.1])
INPUTS = np.column_stack([[2, -2, 0, 3, -3, 1, 0, 2], [1, 2, 1, 0.5, 1, 2, 1, 1], [0.2, 0.6] * 4])
USUAL = {"prior_mean": [1.0], "prior_std": 0.4, "dt": 0.2, "steps": STEPS}
NODES = np.linspace(-7, 9, 1601)


def normal(mean, std):
    return stats.norm.pdf(NODES[:, None], mean, std)


def ou(gap, push=0.0, std=0.5):
    """The exact transition matrix of dX = (push − X) dt + std dW, on the nodes."""
    decay = np.exp(-gap)
    return normal(decay * NODES + (1 - decay) * push, std * np.sqrt((1 - decay**2) / 2))


def forced(n):
    """dX = (3 sin 4t − X) dt + 0.5 dW."""
    end, start = TIMES[n], TIMES[n - 1] if n else 0.0
    particular = [3 * (np.sin(4 * t) - 4 * np.cos(4 * t)) / 17 for t in (start, end)]
    decay = np.exp(start - end)
    return normal(decay * (NODES - particular[0]) + particular[1], 0.5 * np.sqrt((1 - decay**2) / 2))


def seen(y, _):
    return stats.norm.pdf(y, NODES, 0.3)


GAPS = np.diff(TIMES, prepend=0.0)
TWO_PEAKS = {"prior_weights": [0.3, 0.7], "prior_mean": [-0.5, 1.0], "prior_std": [0.2, 0.4]}
# name: the model, and then what the reference needs: transition n, likelihood n, and the prior on the nodes
CASES = {
    "time": (
        models.sde(
            lambda x, t: 3 * np.sin(4 * t) - x,
            lambda t: 0.5,
            lambda x, t: x + t,
            obs_std=0.3,
            substeps=20,
            **USUAL,
        ),
        forced,
        lambda y, n: stats.norm.pdf(y, NODES + TIMES[n], 0.3),
    ),
    "inputs": (
        models.sde(
            lambda x, u: u[0] - x,
            lambda u: u[1] / 2,
            lambda x, u: x * u[1],
            obs_std=lambda u: u[2],
            inputs=INPUTS,
            substeps=20,
            **USUAL,
        ),
        lambda n: ou(GAPS[n], INPUTS[n, 0], INPUTS[n, 1] / 2),
        lambda y, n: stats.norm.pdf(y, NODES * INPUTS[n, 1], INPUTS[n, 2]),
    ),
    "state noise": (
        models.discrete(lambda x: 0.9 * x + 0.2, lambda x: 0.2 * np.sqrt(1 + x * x), obs_std=0.3, **USUAL),
        lambda n: normal(0.9 * NODES + 0.2, 0.2 * np.sqrt(1 + NODES**2)),
        seen,
    ),
    "discrete": (
        models.discrete(lambda x: -0.7 * x, 0.4, obs_std=0.3, **USUAL),
        lambda n: normal(-0.7 * NODES, 0.4),
        seen,
    ),
    "simulator": (
        models.discrete(
            sample_transition=lambda x, rng: 0.8 * x + rng.logistic(0, 0.2, x.shape), obs_std=0.3, **USUAL
        ),
        lambda n: stats.logistic.pdf(NODES[:, None], 0.8 * NODES, 0.2),
        seen,
    ),
    "exact": (
        models.sde(lambda x: 1 - x, 0.5, obs_std=0.3, integrator="exact", **USUAL),
        lambda n: ou(GAPS[n], 1),
        seen,
    ),
    "no noise": (models.discrete(lambda x: 0.5 * x, 0.4, obs_std=0, **USUAL), None, None),
    "angles": (
        models.sde(lambda x: 0 * x + 2.5, 0.4, obs_std=0.3, angles=[0], integrator="exact", **USUAL),
        lambda n: normal(NODES + 2.5 * GAPS[n], 0.4 * np.sqrt(GAPS[n])),
        lambda y, n: stats.norm.pdf((y - NODES + np.pi) % (2 * np.pi) - np.pi, 0, 0.3),
    ),
    "any prior": (
        models.sde(lambda x: -x, 0.5, obs_std=1.0, integrator="exact", dt=0.2, steps=STEPS, **TWO_PEAKS),
        lambda n: ou(GAPS[n]),
        lambda y, n: stats.norm.pdf(y, NODES),
        0.3 * stats.norm.pdf(NODES, -0.5, 0.2) + 0.7 * stats.norm.pdf(NODES, 1, 0.4),
    ),
    "any likelihood": (
        models.sde(
            lambda x: -x,
            0.5,
            log_likelihood=lambda x, y: stats.t.logpdf(y[0], 3, x[..., 0], 0.3),
            sample_observation=lambda x, rng: x + 0.3 * rng.standard_t(3, x.shape),
            integrator="exact",
            **USUAL,
        ),
        lambda n: ou(GAPS[n]),
        lambda y, n: stats.t.pdf(y, 3, NODES, 0.3),
    ),
}
NOT_GAUSSIAN = {"state noise", "simulator", "any prior"}
BAYESIAN = {"bsdef", "pf", "apf", "grid"}
ROUGH = {"bsdef_paper", "ensf", "var3d", "climatology", "engmf"}
PLENTY = {"letkf": 1500, "etkf": 3000, "eakf": 3000, "ienks": 3000, "grid": 400, "bsdef": 2000}
LOCAL = ("letkf", "lgetkf", "lienks", "rhf", "lpf")  # they have no log-likelihood
PLENTY.update(lgetkf=700, lienks=700, rhf=3000, lpf=700)


def documented():
    text = (
        (Path(__file__).parents[2] / "docs/methods.md")
        .read_text()
        .partition("## Which method takes which model")[2]
    )
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in re.search(r"(?m)(^\|.*\n)+", text)[0].splitlines()
    )
    return {
        (method, feature.lower()): cell == "yes"
        for names, *cells in rows
        for method in re.findall(r"`(\w+)`", names)
        for feature, cell in zip(header[1:], cells, strict=True)
    }


@functools.cache
def reference(feature):
    """Bayes' rule on fixed nodes."""
    model, transition, likelihood, *prior = CASES[feature]
    rng, observations = models.Stream.of(1, "truth"), np.empty((STEPS, 1))
    x, times = model.sample_prior(1, rng), np.append(0, model.times(STEPS) if model.is_discrete else TIMES)
    for n, u in enumerate(INPUTS):
        x = model.given(u).advance(x, times[n], times[n + 1], rng)
        sensor = models.Observation(model.sensor, np.zeros(1), times[n], times[n + 1], u).sensor
        observations[n] = sensor.observe(x) + (transition is not None) * 0.3 * rng.normal()
    if feature == "angles":
        observations = np.angle(np.exp(1j * observations))
    if transition is None:  # the state is what was observed
        loglik = stats.norm.logpdf(
            observations[:, 0], 0.5 * np.append(1, observations[:-1]), [np.hypot(0.2, 0.4)] + [0.4] * 7
        )
        return observations, observations[:, 0], np.full(STEPS, 1e-4), loglik.sum()
    observations[2] = np.nan
    density, rows, loglik = prior[0] if prior else stats.norm.pdf(NODES, 1, 0.4), [], 0.0
    for n, (y,) in enumerate(observations):
        density = transition(n) @ density * 0.01 * (1 if np.isnan(y) else likelihood(y, n))
        loglik, density = loglik + np.log(density.sum() * 0.01), density / (density.sum() * 0.01)
        rows.append((np.average(NODES, weights=density), np.sqrt(np.cov(NODES, aweights=density, bias=True))))
    return observations, *np.transpose(rows), loglik


def test_the_table_is_whole():
    methods = set(Folders().options("method")) - {"file"}
    assert set(documented()) == {(method, feature) for method in methods for feature in CASES}


@pytest.mark.parametrize(("method", "feature"), documented())
def test_agrees_or_is_refused(method, feature):
    model, (observations, mean, std, loglik) = CASES[feature][0], reference(feature)
    settings = (
        {"samples": PLENTY[method]}
        if method in PLENTY
        else {"spin_up": 20}
        if method in ("var3d", "climatology")
        else {}
    )
    settings.update({"inflation": 1} if method in ("eakf", "ienks", "lienks", "rhf", "lpf") else {})
    settings.update({"ess_target": 0.001} if method == "lpf" else {})
    settings.update({"inputs": INPUTS} if model.input_dim else {})
    run = functools.partial(
        pipeline.assimilate,
        model,
        method=method,
        times=None if model.is_discrete else TIMES,
        **settings,
    )
    if not documented()[method, feature]:
        with pytest.raises(models.InputError, match="cannot run on this model: it needs"):
            run(observations)
        return

    def distance_of(result):
        return np.sqrt(np.mean(((result.estimate.to_numpy()[:, 0] - mean) / std) ** 2))

    result = run(observations)
    distance = distance_of(result)
    if method in ROUGH:
        blind = run(np.full_like(observations, np.nan))
        if method == "climatology":
            np.testing.assert_array_equal(result.estimate, blind.estimate)
        elif (
            method == "bsdef_paper"
        ):  # it is no closer than a free run, so this shows only that it uses the data
            assert distance < 3
            assert np.abs(result.estimate - blind.estimate).max() > 0.05
        else:
            assert distance < 0.7 * distance_of(blind)
    elif method not in BAYESIAN and feature in NOT_GAUSSIAN:
        assert distance < 0.2
    else:
        assert distance < (0.15 if method in ("rhf", "lpf") else 0.07)
        assert feature == "no noise" or np.abs(result.spread.to_numpy()[:, 0] / std - 1).max() < (
            0.2 if method == "lpf" else 0.1
        )
        assert method in LOCAL or result.loglik.sum(skipna=False) == pytest.approx(loglik, abs=0.2)
    if method == "kalman" and feature not in ("time", "inputs"):  # those two have RK4's error
        assert distance < 1e-8
        assert result.loglik.sum() == pytest.approx(loglik, abs=1e-8)
