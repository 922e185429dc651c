"""A series as one model takes it: its channels, its inputs and its times."""

import contextlib
from dataclasses import replace

import numpy as np

from models import InputError, Model, Observation
from models.arguments.shapes import check_vectorised, probe_points
from models.arguments.signatures import as_inputs
from models.building.trials import wrapping_truth
from models.numerics.arrays import Array, last_rows
from pipeline.data.report_series import on_steps
from pipeline.data.series import Series
from pipeline.data.spacing import check_spacing, even_times, in_model_units, joined_rows, means_by_time

# Which columns are the model's channels. Counters, ids and constants are seldom meant to be.

_ROWS_TRIED = 20


def _points(model: Model) -> Array:
    points = probe_points(model.prior_mean, np.minimum(np.sqrt(model.prior.cov.diagonal()), 10.0))
    if model.prior_sampler is None:
        return points
    return model.sample_prior(len(points), np.random.default_rng(0))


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
    if not is_tried:
        return []
    return unread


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


# A series' inputs, checked against the model before anything runs.

# An empty input is tried at these multiples of a usual value, to find out whether it has any effect.
_TRIALS = (0.0, -1.0, 2.0, 1e4, -1e4)


def filled(model: Model, values: Array, times: Array, inputs: Array | None) -> Array | None:
    """The inputs with a usual value in each gap. A gap that would have an effect is refused."""
    if inputs is None or not np.isnan(inputs).any():
        return inputs
    usual, complete = np.asarray(model.example.u), inputs.copy()
    for row in np.flatnonzero(np.isnan(inputs).any(axis=1)).tolist():
        gaps, outcomes = np.isnan(inputs[row]), []
        complete[row, gaps] = usual[gaps]
        for factor in (1.0, *_TRIALS):
            with contextlib.suppress(ValueError, IndexError, ArithmeticError), np.errstate(all="ignore"):
                trial = np.where(gaps, factor * (usual + (factor != 1) * (usual == 0)), inputs[row])
                outcomes.append(_outcome(model.given(trial), values[row], float(times[row])))
        if len(outcomes) < 2 or not all(
            np.array_equal(outcomes[0], each, equal_nan=True) for each in outcomes
        ):
            raise InputError(f"an input of {_place(times, row)} is missing, and the model needs it there")
    return complete


def _outcome(model: Model, values: Array, time: float) -> Array:
    rng = np.random.default_rng(0)
    observation = Observation(model.sensor, values, time - model.dt, time, model.u)
    points = model.sample_prior(20, rng)
    results = [model.advance(points, observation.start, time, rng)]
    if not observation.missing:
        if model.sensor.noise is not None:
            results.append(observation.scaled_residuals(points))
        if not model.sensor.is_additive:
            results.append(observation.log_likelihood(points))
    return np.concatenate([result.ravel() for result in results])


def _place(times: Array, row: int) -> str:
    if len(times) > 1:
        return f"observation {row + 1}"
    return f"time {times[row]:g}"


def hardest(model: Model, values: Array, times: Array, inputs: Array | None) -> Model:
    """The model with the sensor of a row that has no noise, if there is one. Every row's noise must be valid."""
    result = model
    for row, time in enumerate(times.tolist() if model.sensor.at else []):
        try:
            observation = Observation(
                model.sensor, values[row], time, time, None if inputs is None else inputs[row]
            )
        except InputError as error:
            raise InputError(f"at {_place(times, row)}: {error}") from None
        if (
            model.sensor.noise is not None
            and not observation.missing
            and not observation.whitening.has_density
        ):
            result = replace(model, sensor=observation.sensor)
    return result


# A series as one model takes it.


def reading_for(series: Series, model: Model) -> Series:
    """The wide reading of a long table, if that is the one which has the model's channels."""
    if series.unless_wide and misfit(model, series.values, list(series.names)):
        raise InputError(series.unless_wide)
    if series.wide is None or misfit(model, series.wide.values, list(series.wide.names)):
        return series
    if model.sensor.channels or misfit(model, series.values, list(series.names)):
        return replace(series.wide, file=series.file, options=series.options)
    return series


def matched(series: Series, model: Model) -> Series:
    """With the model's channels alone, with times, and with no gaps in its inputs."""
    _check_sizes(series, model)
    series = on_steps(series, model)
    if (
        model.layout
        and not model.instrument
        and {axis.name for axis in model.layout.axes} <= {name.lower() for name in series.names}
    ):
        raise InputError(
            f"{series.source} looks like reports, with places, but the model has its own `observe`. For reports, "
            "leave that out, and give any function of the reported value as sensor="
        )
    if series.channels_named or not series.doubts:  # else a counter would keep the rows apart
        series = _joined(series)
    series = _timed(_joined(_with_channels(series, model)), model)
    check_likelihood(model, series.values)
    if series.is_file and np.isnan(series.values).all():
        series = series.noting(caution="no value is observed, so the results are a forecast from the prior")
    if series.truth is not None:
        series = series.noting(caution=wrapping_truth(model, series.truth))
    return replace(series, inputs=filled(model, series.values, series.times, series.inputs), wide=None)


def _check_sizes(series: Series, model: Model) -> None:
    count = len(series.values)
    if model.input_dim and series.inputs is None:
        raise InputError(
            f"{series.source}: the model has {model.input_dim} input(s), but none were given: name their "
            "columns with data.inputs=[a,b], or pass inputs= in Python. A model's own serve only to simulate"
        )
    if series.inputs is not None:
        as_inputs(series.inputs, count, model.input_dim)
    if series.truth is not None and series.truth.shape != (count, model.dim):
        shapes = f"shape {(count, model.dim)}, one column a component, but has {series.truth.shape}"
        raise InputError(f"{series.source}: the truth must have {shapes}")
    if series.truth is not None and np.isnan(series.truth).all():
        raise InputError(f"{series.source}: the truth holds no numbers")


def _with_channels(series: Series, model: Model) -> Series:
    """Without the doubtful columns, if that is what makes a file fit the model."""
    names, values, doubts = list(series.names), series.values, series.doubts
    if series.sites is not None or (series.channels_named and model.sensor.channels is None):
        return series
    if reason := misfit(model, values, names):
        # A counter that skips may be the only record of the times.
        spare = [i for i, (_, is_idle) in doubts.items() if series.is_file and (is_idle or len(series.times))]
        kept = [i for i in range(len(names)) if i not in spare]
        if not spare or not kept or misfit(model, values[:, kept], [names[i] for i in kept]):
            hints = "".join(f"; {names[i]} {doubt}" for i, (doubt, _) in list(doubts.items())[:5])
            raise InputError(
                f"{series.source}: {reason}{hints}. Observations are (time, channel); for a file, choose columns "
                "with data.channels=[a,b], data.time, data.group, data.station and data.truth"
            )
        series = replace(series, values=values[:, kept], names=tuple(names[i] for i in kept))
        for index in spare:
            series = series.noting(note=f"{names[index]} {doubts[index][0]}, and is left out")
            step = np.diff(values[:2, index]).sum()
            if not len(series.times) and not np.isclose(step, [0, 1, model.dt]).any():
                series = series.noting(
                    caution=f"{names[index]} goes up by {step:.6g}, but the rows are taken as dt={model.dt:g} "
                    "apart. If it is the time, name it as data.time"
                )
    if doubtful := [f"{names[i]} {doubt}" for i, (doubt, _) in doubts.items() if names[i] in series.names]:
        return series.noting(
            caution=f"{'' if series.is_file else 'column '}{'; '.join(doubtful[:5])}, but is filtered as data. If "
            "that is not meant, choose the columns with data.channels and data.time"
        )
    return series


def _joined(series: Series) -> Series:
    if not (np.diff(series.times) == 0).any():
        return series
    kept, values = joined_rows(series.times, series.values, series.inputs)
    truth = series.truth
    if truth is not None:
        truth = means_by_time(series.times, truth)[np.unique(series.times, return_inverse=True)[1]]
    series = replace(series, values=values, truth=truth).rows(kept)
    return series.noting(note="" if kept.all() else "rows with the same time fill each other's empty cells")


def _timed(series: Series, model: Model) -> Series:
    count = len(series.values)
    if not len(series.times):
        return replace(series, times=model.times(count), labels=model.times(count))
    times, unit = in_model_units(series.times, series.months, model, series.source)
    times, rounding = even_times(times, series.labels, model)
    ends = last_rows(times)
    caution = check_spacing(times[ends], series.labels[ends], series.unit_assumed, model, series.source)
    series = replace(series, times=times).noting(unit, caution).noting(rounding)
    if len(ends) == count:
        return series
    again = np.diff(times) == 0
    copies = int((again & (np.nan_to_num(np.diff(series.values, axis=0)) == 0).all(axis=1)).sum())
    return series.noting(
        caution=f"{count - len(ends)} row(s) observe a channel again at the same time, first at "
        f"{series.labels[again.argmax()]}{f', and {copies} of them are copies' if copies else ''}. Each is "
        "used as an independent measurement. If the rows belong to several series, give data.group"
    )
