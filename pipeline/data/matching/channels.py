"""Which columns are the model's channels. Counters, ids and constants are seldom meant to be."""

import contextlib

import numpy as np

from models import InputError, Model
from models.arguments.shapes import check_vectorised, probe_points
from models.numerics.arrays import Array

_ROWS_TRIED = 20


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
