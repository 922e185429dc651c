"""The third stage, beside that of the times: the numbers and the groups in a table's columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.cells import is_number, to_numbers
from pipeline.data.markers import without_given, without_likely
from pipeline.data.names import is_label_name
from pipeline.data.options import ReadOptions, listed
from pipeline.data.roles import Roles
from pipeline.data.tables.table import Table

_MOST_GROUPS = 1000  # each is a cell of the store
_FEWEST_ROWS = 5  # with fewer, a pattern in a column of any name may be chance


@dataclass(frozen=True, eq=False)
class Values:
    """Arrays with the table's rows. `groups` has each row's place among the `group_labels`."""

    channels: Array
    truth: Array | None
    inputs: Array | None
    groups: Array | None
    group_labels: tuple[str, ...]
    cautions: tuple[str, ...]


def values_of(table: Table, roles: Roles, options: ReadOptions, is_file: bool) -> Values:
    """Only a file loses the values that are clearly no measurements. Other sources get a caution."""
    words, cautions = [marker for marker in map(str, listed(options.missing)) if not is_number(marker)], []

    def numbers(indices: list[int]) -> Array:
        names, columns = [table.titles[i] for i in indices], []
        for name, column in zip(names, (table.columns[i] for i in indices), strict=True):
            if words and column.dtype == object:
                column = np.array(["" if cell in words else cell for cell in column], object)
            columns.append(to_numbers(column, name, roles.decimal_mark, table.place))
        values = without_given(np.column_stack(columns), options.missing)
        values, found = without_likely(values, names, is_file and options.missing is None)
        cautions.extend(found)
        return values

    channels, groups = numbers(roles.channels), _groups(table, roles.group)
    truth, inputs = (numbers(indices) if indices else None for indices in (roles.truth, roles.inputs))
    return Values(channels, truth, inputs, *groups, tuple(cautions))


def _groups(table: Table, columns: list[int]) -> tuple[Array | None, tuple[str, ...]]:
    if not columns:
        return None, ()
    numbers, names = pd.factorize(table.labels("group", columns))
    if len(names) > _MOST_GROUPS:
        raise InputError(
            f"{table.source}: data.group makes {len(names):,} series, over the limit of {_MOST_GROUPS:,}"
        )
    return numbers, tuple(names)


def doubt_about(name: str, parts: list[Array]) -> tuple[str, bool] | None:
    """Why a column looks like no measurement, and whether nothing is lost without it. It has a part a series."""
    is_label, rows = is_label_name(name), sum(map(len, parts))
    steps = np.concatenate([np.diff(part) for part in parts])
    is_whole = not any((part % 1).any() for part in parts)
    if np.isnan(steps).any() or not len(steps) or rows < (2 if is_label else _FEWEST_ROWS):
        return None
    if not steps.any():
        return "is constant", True
    if steps[0] and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return "only counts the rows", True
    if is_label and (steps >= 0).all():
        return "looks like a time or a counter", False
    if is_whole and ((steps == 1).mean() > 0.8 or is_label):
        return "looks like a counter or an id", False
    return None
