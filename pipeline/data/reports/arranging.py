"""Reports as a series, with a row for each time. Their order in the source has no effect on it."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.fields.layout import Layout
from models.fields.reports import Sites
from models.numerics.arrays import Array
from pipeline.data.options import ReadOptions, listed
from pipeline.data.reports.rows import Rows, rows_of
from pipeline.data.reports.sources import table_from
from pipeline.data.series import Series
from pipeline.data.times import times_of

_SPARSEST = 4  # channels for each report of the fullest time, up to which each site has a channel of its own


def in_order(sites: Sites, values: Array) -> Array:
    """The order in which the reports of one time are taken."""
    return np.lexsort((values, np.nan_to_num(sites.std), *sites.places.T[::-1], sites.variables))


def _numbered(*columns: Array) -> Array:
    """Equal rows get one number. The numbers rise with the rows."""
    return pd.DataFrame(dict(enumerate(columns))).groupby(list(range(len(columns)))).ngroup().to_numpy()


def _channels(times: Array, sites: Sites) -> Array:
    """For sorted reports. A station keeps its channel, unless there are many stations that seldom report."""
    repeats = pd.Series(times).groupby(_numbered(times, sites.variables, *sites.places.T)).cumcount()
    own, ranks = (
        _numbered(sites.variables, *sites.places.T, repeats),
        pd.Series(times).groupby(times).cumcount(),
    )
    return own if own.max(initial=0) < _SPARSEST * (ranks.max() + 1) else ranks.to_numpy()


def _is_held_out(reports: Rows, holdout: Any, source: str) -> Array:
    """A share of the stations, which is the same for all seeds, or those with these names."""
    stations = _numbered(*reports.sites.places.T) if reports.stations is None else reports.stations
    known = np.unique(stations)
    if isinstance(holdout, float) and 0 < holdout < 1:
        chosen = np.random.default_rng(0).permutation(known)[: max(round(holdout * len(known)), 1)]
    else:
        chosen = np.array([str(name) for name in listed(holdout)], object)
        if reports.stations is None or not len(chosen) or not set(chosen) <= set(known):
            named = "no column names the stations" if reports.stations is None else f"one is {known[0]}"
            raise InputError(
                f"{source}: data.holdout={holdout} must be a share between 0 and 1, or names of stations; {named}"
            )
    if len(set(chosen)) == len(known):
        raise InputError(f"{source}: data.holdout={holdout} leaves no station to filter with")
    return pd.Index(stations).isin(chosen)


def reports_from(source: Any, options: ReadOptions, layout: Layout) -> Series:
    is_file = isinstance(source, str | os.PathLike)
    table = replace(table_from(source, options, layout), is_unordered=True)
    reports = rows_of(table, options, layout, is_file)
    if not reports.roles.time:
        raise InputError(f"{table.source}: reports need a column of times; data.time can name it")
    times = times_of(table, reports.roles, options, None)
    distinct, firsts, numbers = np.unique(times.times, return_index=True, return_inverse=True)
    order = in_order(reports.sites, reports.values)
    rows = numbers[np.argsort(times.order)][reports.rows][order]
    sites, values = Sites(*(column[order] for column in reports.sites)), reports.values[order]
    channels = _channels(rows, sites) if len(rows) else rows

    def arranged(column: Array, blank: Any) -> Array:
        out = np.full((len(distinct), channels.max(initial=0) + 1, *column.shape[1:]), blank, column.dtype)
        out[rows, channels] = column
        return out

    is_held = (
        False if options.holdout is None else _is_held_out(reports, options.holdout, table.source)[order]
    )
    used = arranged(np.where(is_held, np.nan, values), np.nan)
    series = Series(
        table.source,
        used,
        tuple(f"report {index + 1}" for index in range(used.shape[1])),
        distinct,
        times.labels[firsts],
        time_name=times.name,
        unit_assumed=times.unit_assumed,
        months=times.months,
        notes=(*reports.notes, *(note for note in times.notes if "newest" not in note)),
        cautions=reports.cautions,
        channels_named=True,
        is_file=is_file,
        sites=Sites(*map(arranged, sites, (layout.places[0], 0, np.nan))),
        held_out=None if options.holdout is None else arranged(np.where(is_held, values, np.nan), np.nan),
        reject=options.reject,
        layout=layout,
    )
    if copies := len(rows) - len(np.unique(_numbered(rows, sites.variables, *sites.places.T, values))):
        caution = f"{copies} report(s) are copies of others. Each is used as an independent measurement"
        return series.noting(caution=caution)
    if len(np.unique(_numbered(rows, sites.variables, *sites.places.T))) <= len(rows) / 2 and len(rows):
        caution = (
            "many reports share their time, place and variable, and each is used as an independent measurement. "
            "If they differ in something that the model's layout lacks, such as a level, keep only one kind"
        )
        return series.noting(caution=caution)
    return series
