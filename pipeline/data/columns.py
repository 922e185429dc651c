"""Which columns are the model's channels. Counters, ids and constants are seldom meant to be."""

import contextlib
import re

import numpy as np

from models import InputError, Model
from models.arrays import Array
from models.shapes import check_vectorised, probe_points

_LABEL = re.compile(
    r"(.*[ _.])?(id|idx|index|key|code|no|nr|num|number|row|record|seq|week|wk|period|epoch|frame|station|site"
    r"|mmsi|year|month|day|date|time)\.?|#|unnamed: \d+",
    re.IGNORECASE,
)
_FEWEST_ROWS = 5  # with fewer, a pattern in a column of any name may be chance
_ROWS_TRIED = 20


def doubt_about(name: str, parts: list[Array]) -> tuple[str, bool] | None:
    """Why a column looks like no measurement, and whether nothing is lost without it. It has a part a series."""
    is_label, rows = bool(_LABEL.fullmatch(name)), sum(map(len, parts))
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


def _points(model: Model) -> Array:
    points = probe_points(model.prior_mean, np.minimum(np.sqrt(model.prior.cov.diagonal()), 10.0))
    return (
        points if model.prior_sampler is None else model.sample_prior(len(points), np.random.default_rng(0))
    )


def _unread(model: Model, values: Array) -> list[int] | None:
    """The columns that have no effect on a user's own likelihood. None if it cannot take so many."""
    function, points = model.sensor.log_likelihood, _points(model)
    assert function is not None
    seen = (~np.isnan(values)).sum(axis=1)
    rows = values[seen == seen.max()]
    # A flag may matter only in the few rows where another column is extreme.
    extremes = [f(np.nan_to_num(rows), axis=0)[:_ROWS_TRIED] for f in (np.argmin, np.argmax)]
    rows = rows[np.unique(np.concatenate([np.arange(min(len(rows), _ROWS_TRIED)), *extremes]))]
    unread = np.flatnonzero(~np.isnan(rows).all(axis=0)).tolist()

    def has_effect(row: Array, usual: Array, column: int) -> bool:
        for other in (row[column] + 1, 0.0, 2 * row[column] - 3, np.nan):
            with contextlib.suppress(Exception):
                changed = np.where(np.arange(len(row)) == column, other, row)
                if np.array_equal(function(points.copy(), changed), usual, equal_nan=True):
                    continue
            return True
        return False

    is_tried = False
    with np.errstate(all="ignore"):
        for row in rows:
            try:
                usual = np.array(function(points.copy(), row.copy()))
            except Exception:
                return None
            if np.isfinite(usual).any():
                is_tried, unread = True, [column for column in unread if not has_effect(row, usual, column)]
            if not unread:
                break
    return unread if is_tried else []


def misfit(model: Model, values: Array, names: list[str]) -> str:
    """Why these columns cannot be the model's channels, or nothing if they can."""
    sensor, listed = model.sensor, ", ".join(names[:12]) + ", …" * (len(names) > 12)
    if sensor.channels not in (None, len(names)):
        return f"the model observes {sensor.channels} channel(s), but the data have {len(names)}: {listed}"
    if sensor.channels or np.isnan(values).all():
        return ""
    if (unread := _unread(model, values)) is None:
        try:
            check_likelihood(model, values)
        except InputError as error:
            return f"with the {len(names)} channel(s) {listed}, {error}"
    elif unread and sensor.at is None:
        ignored = ", ".join(names[i] for i in unread[:12])
        return (
            f"the data have {len(names)} channel(s), {listed}, but log_likelihood makes no use of {ignored}"
        )
    return ""


def check_likelihood(model: Model, values: Array) -> None:
    """A user's own likelihood must fit the data's width, and cope with NaN if some rows are partial."""
    function = model.sensor.log_likelihood
    seen = ~np.isnan(values)
    if function is None or not seen.any():
        return
    points, fullest = _points(model), values[seen.sum(axis=1).argmax()]
    check_vectorised("log_likelihood", lambda x: function(x, fullest.copy()), points, ())
    partial = seen.any(axis=1) & ~seen.all(axis=1)
    with np.errstate(all="ignore"):
        if partial.any() and np.isnan(function(points, values[partial.argmax()].copy())).all():
            raise InputError(
                f"log_likelihood gives NaN for observation {partial.argmax() + 1}, where only some channels "
                "were observed: make it skip the NaN channels of y, for example with np.nansum(..., axis=-1)"
            )
