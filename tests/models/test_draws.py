import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from models import Stream


@pytest.fixture(scope="module")
def draws():
    return Stream.of(1, "test").normals(1_000_000, 8)


def test_moments(draws):
    for power, expected, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)):
        assert abs((draws**power).mean() - expected) < 4 * np.sqrt(variance / draws.size)


def test_distribution(draws):
    assert stats.kstest(draws[:100_000].ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize("edge", [2, 3, 4, 4.5])
def test_both_tails(draws, edge):
    expected = draws.size * stats.norm.sf(edge)
    for count in ((draws > edge).sum(), (draws < -edge).sum()):
        assert abs(count - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("power", [1, 2])
def test_independence_across_columns_and_lags(draws, power):
    values, bound = draws**power, 4.5 / np.sqrt(len(draws))
    assert np.abs(np.corrcoef(values.T) - np.eye(8)).max() < bound
    for lag in (1, 2, 3, 1024):
        assert abs(np.corrcoef(values[lag:, 0], values[:-lag, 0])[0, 1]) < bound


def test_the_two_halves_of_a_pair_fill_the_plane(draws):
    cells = np.histogram2d(*stats.norm.cdf(draws[:, [0, 4]]).T, bins=20, range=[[0, 1]] * 2)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 0.001


def test_calls_seeds_and_purposes_are_independent():
    rng = Stream.of(0, "filter")
    streams = [rng, rng, Stream.of(1, "filter"), Stream.of(0, "truth")]
    correlations = np.corrcoef([stream.normals(100_000, 1)[:, 0] for stream in streams])
    assert np.abs(correlations - np.eye(4)).max() < 0.015


@given(st.integers(0, 2**62), st.integers(1, 3000), st.integers(1, 5))
def test_any_shape_repeats(seed, count, width):
    first, second = (Stream.of(seed, "x").normals(count, width) for _ in range(2))
    assert first.shape == (count, width)
    assert np.array_equal(first, second)
    assert len(np.unique(first)) == first.size
