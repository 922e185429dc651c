"""Parameters that a filter estimates along with the state, against Bayes' rule on a grid of Kalman filters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline


def build(memory=0.8, push=0.0, noise=0.5, obs_std=0.5, gain=1.0, unused=0.0):
    return models.discrete(
        lambda x: memory * x + push, noise, lambda x: gain * x, obs_std=obs_std, steps=80, dim=1
    )


def posterior(name, mean, std, y):
    values = np.linspace(max(mean - 4 * std, 0.02) if mean else -4 * std, mean + 4 * std, 41)
    logs = [pipeline.assimilate(build(**{name: value}), y, "kalman").loglik.sum() for value in values]
    weights = np.exp(np.array(logs) - max(logs).item() - 0.5 * ((values - mean) / std) ** 2)
    centre = np.average(values, weights=weights)
    return centre, np.sqrt(np.average((values - centre) ** 2, weights=weights))


@pytest.mark.filterwarnings("ignore:.*is suspect")
@pytest.mark.parametrize(
    ("name", "prior", "methods"),
    [
        ("push", (0.0, 0.15), ["kalman", "ukf", "ekf", "etkf", "enkf", "bsdef", "pf"]),
        ("memory", (0.6, 0.15), ["bsdef", "pf"]),
        ("gain", (1.2, 0.2), ["bsdef", "pf"]),
        ("noise", (0.7, 0.15), ["bsdef", "pf"]),
        ("obs_std", (0.7, 0.15), ["bsdef", "pf"]),
    ],
)
def test_the_estimate_is_the_posterior(name, prior, methods):
    y = build().simulate(1).observations
    (mean, std), model = posterior(name, *prior, y), models.with_unknown(build, {name: prior})
    for method in methods:
        last = pipeline.assimilate(model, y, method).isel(time=-1, state=-1)
        slack = 0.01 if method in ("kalman", "ukf", "ekf") else 1.0 if method == "pf" else 0.35
        assert float(last.estimate) == pytest.approx(mean, abs=slack * std), method
        assert float(last.spread) == pytest.approx(std, rel=slack), method


def swing(length=1.0, damping=0.3):
    def drift(x, t):
        return np.stack([x[..., 1], np.cos(t) - np.sin(x[..., 0]) / length - damping * x[..., 1]], -1)

    return models.sde(drift, dim=2, substeps=2)


SWING = models.with_unknown(swing, {"length": (1.0, 0.1), "damping": (0.3, 0.2)})


@given(st.floats(0.5, 1.5), st.floats(-0.5, 1.0), st.floats(-3, 3))
def test_each_point_moves_as_its_own_model_would(length, damping, angle):
    points, rng = np.array([[angle, 1.0, length, damping], [0, 0, 1, 0.3]]), np.random.default_rng(0)
    own = swing(length, damping).advance(points[:1, :2], 1.0, 1.3, rng)[0]
    assert SWING.advance(points, 1.0, 1.3, rng)[0] == pytest.approx([*own, length, damping], abs=2e-4)


# The drift of x with the parameter p, then its prior and its true value. None shows its full effect at the start.
LATE = {
    "a dose": (lambda x, t, p: -0.3 * p * x + (t > 2) * 3 / p, (1.2, 0.15), 1.4),
    "a frequency": (lambda x, t, p: -x + np.sin(p * t), (1, 0.1), 1.1),
    "an intervention": (lambda x, t, p: 1 - x - p * (t > 5), (0.5, 0.2), 0.7),
    "a limit": (lambda x, t, p: 1 + np.minimum(x, p) - x, (2, 0.3), 2.3),
    "a pole at five deviations": (lambda x, t, p: (x + 0.5) * (1 - x / p), (5, 1), 4.0),
}


@pytest.mark.parametrize("kind", LATE)
def test_it_equals_the_parameter_put_into_the_state_by_hand(kind):
    (drift, (mean, std), true), common = LATE[kind], {"obs_std": 0.1, "dt": 0.1, "steps": 100}

    def plain(p=true):
        return models.sde(lambda x, t: drift(x, t, p), 0.05, dim=1, prior_std=0.01, **common)

    def joined(x, t):
        return np.stack([drift(x[..., 0], t, x[..., 1]), 0 * x[..., 1]], -1)

    by_hand = models.sde(
        joined, [0.05, 0], lambda x: x[..., :1], prior_mean=[0, mean], prior_std=[0.01, std], **common
    )
    y = plain().simulate(0).observations
    ours, theirs = (
        pipeline.assimilate(model, y, "ukf").isel(time=-1, state=-1)
        for model in (models.with_unknown(plain, {"p": (mean, std)}), by_hand)
    )
    assert float(ours.estimate) == pytest.approx(float(theirs.estimate), abs=0.1 * float(theirs.spread))
    assert float(ours.spread) == pytest.approx(float(theirs.spread), rel=0.05)


def test_a_simulation_is_that_of_the_plain_model():
    plain = models.lorenz96(forcing=8.5, steps=5).simulate(4)
    run = models.with_unknown(models.lorenz96, {"forcing": (7, 1)}, forcing=8.5, steps=5).simulate(4)
    np.testing.assert_array_equal(run.observations, plain.observations)
    np.testing.assert_array_equal(run.truth, np.column_stack([plain.truth, [8.5] * 5]))
    assert run.model.prior_mean.tolist() == [*plain.model.prior_mean, 7]


@pytest.mark.parametrize(
    ("method", "settings"), [("bsdef", {}), ("letkf", {"inflation": 1.02}), ("eakf", {})]
)
def test_the_forcing_of_lorenz96(method, settings):
    chaos = {"dim": 20, "obs": "identity", "dt": 0.05, "diffusion": 0, "obs_std": 1, "steps": 200}
    model, _, _, y = models.with_unknown(models.lorenz96, {"forcing": (7, 1)}, **chaos).simulate(0)
    assert pipeline.assimilate(model, y, method, **settings).estimate[-1, -1] == pytest.approx(8, abs=0.15)


def test_a_simulator_a_mixture_prior_and_a_parameter_that_wanders():
    def births(rate=3.0):
        priors = {"prior_weights": [0.5, 0.5], "prior_mean": [0.0, 5.0], "prior_std": [1.0, 1.0]}
        return models.discrete(sample_transition=lambda x, rng: x / 2 + rng.poisson(rate, x.shape), **priors)

    y = np.concatenate([births(rate).simulate(0).observations[:30] for rate in (2.0, 6.0)])
    model = models.with_unknown(births, {"rate": (3, 1, 0.3)})
    rates = pipeline.assimilate(model, y, "pf", samples=500).estimate[[29, 59], 1]
    assert rates.values == pytest.approx([2, 6], abs=1.2)


@pytest.mark.parametrize(
    ("builder", "priors", "message"),
    [
        (build, {"unused": (0, 1)}, "no effect"),
        (build, {"push": (0, 0)}, "unknown.push"),
        (build, {"push": 3}, r"expected \[mean,std\]"),
        (lambda k: build(push=float(k > 0)), {"k": (0, 1)}, "smoothly"),
        (models.linear, {"dt": (1, 0.1)}, "dt or dim"),
    ],
)
def test_what_cannot_be_learned(builder, priors, message):
    with pytest.raises(models.InputError, match=message):
        models.with_unknown(builder, priors)


def test_the_bounds_of_the_state_leave_a_parameter_free():
    def build(loss=-0.5):
        return models.discrete(
            lambda x: 0.5 * x + loss + 2, 0.1, prior_mean=[3.0], obs_std=0.2, bounds=(0, 9)
        )

    model = models.with_unknown(build, {"loss": (0.0, 0.5)})
    assert (
        abs(pipeline.assimilate(model, model.simulate(0).observations, "etkf").estimate[-1, -1] + 0.5) < 0.06
    )
