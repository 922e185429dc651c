"""Rows with the same time. They are joined where they fill each other's gaps, and else taken one by one."""

import numpy as np

from models.numerics.arrays import Array, last_rows


def can_join(first: Array, second: Array, inputs: Array | None, others: Array | None) -> bool:
    """Whether two rows of values observe no channel twice, and have the same inputs."""
    is_alike = inputs is None or others is None or np.array_equal(inputs, others, equal_nan=True)
    return is_alike and bool((np.isnan(first) | np.isnan(second)).all())


def joined_rows(times: Array, values: Array, inputs: Array | None) -> tuple[Array, Array]:
    """A mask of the rows that are left, and the values with each joined row in the last of its parts."""
    kept, values = np.ones(len(times), bool), values.copy()
    for row in np.flatnonzero(np.diff(times) == 0).tolist():
        own, other = (None, None) if inputs is None else inputs[row : row + 2]
        if can_join(values[row], values[row + 1], own, other):
            kept[row], values[row + 1] = False, np.fmax(values[row], values[row + 1])
    return kept, values


def means_by_time(times: Array, values: Array) -> Array:
    """The mean of the values (row, ...) that are not NaN, for each distinct time."""
    starts = np.append(0, last_rows(times)[:-1] + 1)
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.nan_to_num(values), starts) / np.add.reduceat(
            1.0 * (values == values), starts
        )
