"""A series as one model takes it."""

from dataclasses import replace

import numpy as np

from models import InputError, Model
from models.arguments.inputs import as_inputs
from models.checks.wrapping import wrapping_truth
from models.numerics.arrays import last_rows
from pipeline.data.matching.channels import check_likelihood, misfit
from pipeline.data.matching.inputs import filled
from pipeline.data.matching.repeats import joined_rows, means_by_time
from pipeline.data.matching.spacing import check_spacing, even_times, in_model_units
from pipeline.data.series import Series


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
    if (
        model.layout
        and not model.instrument
        and {*model.layout.names} <= {name.lower() for name in series.names}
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
