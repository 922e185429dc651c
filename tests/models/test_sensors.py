import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import models

DISTRIBUTIONS = {
    "gaussian": stats.norm(scale=0.7),
    "laplace": stats.laplace(scale=0.7 / 2**0.5),
    "student": stats.t(5, scale=0.7 * 0.6**0.5),
}
BUILT_IN = ["lorenz96", "lorenz63", "synthetic", "lennard_jones", "double_well", "linear"]


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_noise_follows_its_law_with_the_given_deviation(name):
    model, _, truth, y = models.linear(4, obs_std=0.7, obs_noise=name, steps=2000).simulate(0)
    assert DISTRIBUTIONS[name].std() == pytest.approx(0.7)
    assert stats.kstest((y - truth).ravel(), DISTRIBUTIONS[name].cdf).pvalue > 0.01
    y[0, 1] = np.nan
    observation = models.Observation(model.sensor, y[0], 0.0, 0.1)
    expected = np.nansum(DISTRIBUTIONS[name].logpdf(y[0] - truth[:5]), axis=1)
    np.testing.assert_allclose(observation.log_likelihood(truth[:5]), expected)


@given(st.sampled_from(BUILT_IN), st.integers(1, 12), st.sampled_from(list(DISTRIBUTIONS)))
def test_observe_every_picks_components_and_keeps_the_truth(name, every, distribution):
    build = getattr(models, name)
    whole, part = (
        build(steps=3, **more).simulate(1)
        for more in ({}, {"observe_every": every, "obs_noise": distribution})
    )
    assert np.array_equal(whole.truth, part.truth)
    expected = whole.model.sensor.observe(whole.truth)[:, ::every]
    np.testing.assert_allclose(part.model.sensor.observe(part.truth), expected)
    assert part.observations.shape == expected.shape


def test_log_abs():
    x = np.array([[-np.e, 1.0, 0.5, 20.0]])
    np.testing.assert_allclose(models.lorenz96(4, "log_abs").sensor.observe(x), np.log(np.abs(x)))
