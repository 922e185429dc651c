"""Learn, channel by channel: a serial square-root update whose gain is a tapered blend of two regressions.

A row of columns holds one variable's n anomalies, and then their copies from the neighbouring points. Each of these
two sources gives a gain k = Cov(x, z)/(1 + τ Var(z)), and with their tapers L

    K = Σ L k,    x̄ ← x̄ + K π,    xᵢ ← xᵢ − Kᵢ τ zᵢ/(1 + √(1/(1 + τ Var(z)))).

Kᵢ lies a share φ of the way from K to the gain without member i and its copies. So a member does not fit its own
correction, and stands for an unseen truth. Its squared error after the update is quadratic in L. The sweep adds up the
terms of that quadratic, from which tapers.py learns the tapers.
"""

import math
from typing import NamedTuple

import numpy as np

from filters.bsdef.local.tapers import Pairs
from models.numerics.arrays import Array
from models.numerics.jit import compiled, compiled_apart

_MOST_TEACHING = 128  # channels of one sweep that add to the sums; more would only take time
# In an innovation's deviations. A channel that lies further out is beyond the members, where their line is a guess.
_MOST_SURPRISE = 3.5


class Rows(NamedTuple):
    """Blocks of d rows, which all lie at the components' places. The first block is the present state.

    Attributes:
        means: (blocks, d).
        columns: (blocks, d, columns).
        kinds: For each block, which of the tapers are its own. The channels have those of the present.
        weights: That of each row's squared error in the sums, (blocks, d).
        left_out: φ for each place, (d,).
        size: n.
        copies: How many times n columns of copies follow the first n.
    """

    means: Array
    columns: Array
    kinds: Array
    weights: Array
    left_out: Array
    size: int
    copies: int


class Channels(NamedTuple):
    """Each one's `columns` (r, columns), its `precision` τ and its `pull` π. Both are 0 if it was not seen."""

    columns: Array
    precision: Array
    pull: Array


@compiled
def _describe(z: Array, precision: float, size: int, copies: int, terms: Array) -> float:
    """Fill in what all the regressions on one channel share, and return its variance.

    terms[0] and terms[1] turn a sum of products into the gain of the members and of the copies: for each member that
    is left out, and last for none. terms[2] is the weight of each member's squared gain.
    """
    own = copied = 0.0
    for i in range(size):
        terms[1, i] = 0.0
        for copy in range(1, copies + 1):
            terms[1, i] += z[copy * size + i] ** 2 / copies
        own, copied = own + z[i] ** 2, copied + terms[1, i]
    others = max(size - 1, 1)
    for i in range(size):
        terms[0, i] = 1 / (others + precision * max(own - z[i] ** 2, 0.0))
        terms[1, i] = 1 / (max(copies, 1) * (others + precision * max(copied - terms[1, i], 0.0)))
        terms[2, i] = precision * (1 + precision * z[i] ** 2)
    terms[0, size] = 1 / (size + precision * own)
    terms[1, size] = 1 / (max(copies, 1) * (size + precision * copied))
    return own / size


@compiled
def _gains(x: Array, z: Array, copies: int, share: float, terms: Array, gains: Array) -> None:
    """Fill in each source's gain (2, n + 1): for each member with this `share` left out, and last for the mean."""
    size = np.uint64(terms.shape[1] - 1)  # indices that cannot be negative let the loops be vectorised
    own = copied = 0.0
    for i in range(size):
        own += x[i] * z[i]
        gains[1, i] = 0.0
    for copy in range(1, copies + 1):
        first = np.uint64(copy) * size
        for i in range(size):
            gains[1, i] += x[first + i] * z[first + i]
    for i in range(size):
        copied += gains[1, i]
    of_own, of_copies = own * terms[0, size], copied * terms[1, size]
    for i in range(size):
        gains[0, i] = of_own + share * ((own - x[i] * z[i]) * terms[0, i] - of_own)
        gains[1, i] = of_copies + share * ((copied - gains[1, i]) * terms[1, i] - of_copies)
    gains[0, size], gains[1, size] = of_own, of_copies


@compiled
def _teach(
    x: Array, z: Array, precision: float, terms: Array, gains: Array, weight: float, sums: Array
) -> None:
    """Add one row's error to the `sums` (5,) of its bin."""
    a00 = a01 = a11 = b0 = b1 = 0.0
    for i in range(terms.shape[1] - 1):
        k0, k1, noise, product = gains[0, i], gains[1, i], terms[2, i], precision * x[i] * z[i]
        a00, a01, a11 = a00 + k0 * k0 * noise, a01 + k0 * k1 * noise, a11 + k1 * k1 * noise
        b0, b1 = b0 + k0 * product, b1 + k1 * product
    added = (a00, a01, a11, b0, b1)
    for term in range(len(added)):
        sums[term] += weight * added[term]


@compiled
def _move(x: Array, z: Array, gains: Array, tapers: Array, place: float, damping: float) -> float:
    """Update one row's columns, and return K. `tapers` is (bins, 2)."""
    size, near = np.uint64(gains.shape[1] - 1), int(place)
    beyond = place - near
    own = (1 - beyond) * tapers[near, 0] + beyond * tapers[near + 1, 0]
    copied = (1 - beyond) * tapers[near, 1] + beyond * tapers[near + 1, 1]
    gain = own * gains[0, size] + copied * gains[1, size]
    for i in range(size):
        x[i] -= damping * (own * gains[0, i] + copied * gains[1, i]) * z[i]
    for i in range(size, np.uint64(len(x))):
        x[i] -= damping * gain * z[i]
    return gain


@compiled
def _pull_on(x: Array, z: Array, size: int, pull: float, usual: float) -> float:
    """What is beyond the `usual` pull counts with the fourth power of the row's correlation with the channel."""
    if pull == usual:
        return pull
    xz = xx = zz = 0.0
    for i in range(size):
        xz, xx, zz = xz + x[i] * z[i], xx + x[i] ** 2, zz + z[i] ** 2
    return usual + (pull - usual) * (xz**2 / (xx * zz + 1e-300)) ** 2


@compiled
def _at_nearest(left_out: Array, starts: Array, targets: Array, places: Array) -> Array:
    """Each channel's φ is the least of its nearest components'. One that is read directly then moves as they do."""
    shares = np.ones(len(starts) - 1)
    for channel in range(len(shares)):
        nearest = math.inf
        for pair in range(starts[channel], starts[channel + 1]):
            if targets[pair] < len(left_out) and places[pair] <= nearest:
                least = shares[channel] if places[pair] == nearest else 1.0
                shares[channel], nearest = min(least, float(left_out[targets[pair]])), places[pair]
    return shares


def sweep(rows: Rows, channels: Channels, pairs: Pairs, tapers: Array, sums: Array) -> float:
    """Update the `rows` and the `channels` in place, and add to the `sums`, which are as `Tapers` has them.

    `tapers` is (kinds, sides, bins, sources). Returns the logarithm of the forecast's mean of the product of the
    channels' factors.
    """
    ends = np.count_nonzero(tapers[rows.kinds].any(axis=(0, 3)), axis=1)  # the first bin where they are 0
    return _sweep(*rows, *channels, *pairs, tapers, ends, sums)


@compiled_apart(reorders=True)
def _sweep(
    means: Array,
    columns: Array,
    kinds: Array,
    weights: Array,
    left_out: Array,
    size: int,
    copies: int,
    predicted: Array,
    precisions: Array,
    pulls: Array,
    starts: Array,
    targets: Array,
    places: Array,
    sides: Array,
    tapers: Array,
    ends: Array,
    sums: Array,
) -> float:
    (blocks, dim), count = means.shape, len(precisions)
    shifts, terms, gains = np.zeros(count), np.empty((3, size + 1)), np.empty((2, size + 1))
    of_channels = _at_nearest(left_out, starts, targets, places)
    stride, evidence = 1 + count // _MOST_TEACHING, 0.0
    for channel in range(count):
        precision, shift, z = precisions[channel], shifts[channel], predicted[channel]
        if precision == 0 and pulls[channel] == 0:
            continue
        variance = _describe(z, precision, size, copies, terms)
        pull, share = pulls[channel] - precision * shift, 1 / (1 + precision * variance)
        evidence += (
            shift * (pull + precision * shift / 2) + (pull**2 * variance * share + math.log(share)) / 2
        )
        damping = precision / (1 + math.sqrt(share))
        teaches = channel % stride == 0
        most = _MOST_SURPRISE * math.sqrt(precision / share) if precision else math.inf  # τ/share is Var(π)
        usual = min(max(pull, -most), most)
        for pair in range(starts[channel], starts[channel + 1]):
            target, side, place = targets[pair], sides[pair], places[pair]
            if place >= ends[side] and not (teaches and target < dim):
                continue
            if target > dim + channel:
                x = predicted[target - dim]
                _gains(x, z, copies, float(of_channels[target - dim]), terms, gains)
                shifts[target - dim] += _pull_on(x, z, size, pull, usual) * _move(
                    x, z, gains, tapers[kinds[0], side], place, damping
                )
            for block in range(blocks if target < dim else 0):
                x, kind = columns[block, target], kinds[block]
                _gains(x, z, copies, float(left_out[target]), terms, gains)
                if teaches:
                    # At the channel's own place, little variance is left, and the error counts against that.
                    nearest = int(place + 0.5)
                    weight = weights[block, target] / (1.0 if nearest else share)
                    _teach(x, z, precision, terms, gains, weight, sums[kind, side, nearest])
                means[block, target] += _pull_on(x, z, size, pull, usual) * _move(
                    x, z, gains, tapers[kind, side], place, damping
                )
    return evidence
