"""Compiled loops give the same bits wherever their arrays lie in memory."""

import numpy as np

from models.numerics.jit import compiled


@compiled
def stores_and_sums(source, target, divisor):
    total = 0.0
    for i in range(source.size):
        target[i] = source[i] / divisor
        total += target[i] * target[i]
    return total


def test_neighbouring_arrays_give_what_distant_ones_give():
    rng = np.random.default_rng(0)
    for size in range(2, 70):
        memory = rng.standard_normal(1000)
        source, beside, far = memory[:size], memory[size : 2 * size], memory[-size:]
        assert stores_and_sums(source, beside, 49.0) == stores_and_sums(source, far, 49.0)
        np.testing.assert_array_equal(beside, far)
