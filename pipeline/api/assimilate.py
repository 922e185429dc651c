"""One filter on one series, from Python."""

import functools
import json
import logging
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr

from filters import Filter, Mixture
from filters.core.needs import require_smoother
from models import InputError, Model
from models.arguments.settings import Count, Positive, Range, check
from models.arguments.signatures import as_inputs
from models.building.trials import step_caution, wrapping_caution
from models.layout import Layout
from pipeline.cells.cell import Leads, Smooth, directly_observed
from pipeline.cells.components import checked_kind, has_setting, method_maker, named_method, settings_of
from pipeline.cells.record import OF_KERNELS, Record, Storage, attributes, dimensions, is_field
from pipeline.cells.segments import SeedRun, Segment
from pipeline.cells.training import ready
from pipeline.data.horizon import with_horizon
from pipeline.data.matching import hardest, matched, reading_for
from pipeline.data.options import ReadOptions
from pipeline.data.reading import series_from
from pipeline.data.report_tables import holds_reports
from pipeline.data.series import Series
from pipeline.runtime.resources import one_thread
from pipeline.runtime.version import __version__
from pipeline.tuning.budget import Problem, sized

Seed = Annotated[int, Range(0)]


def assimilate(
    model: Model,
    observations: Any,
    method: Any = "bsdef",
    seed: int = 0,
    *,
    times: Any = None,
    truth: Any = None,
    time_unit: str | None = None,
    inputs: Any = None,
    smooth: Any = None,
    forecast: Any = None,
    holdout: Any = None,
    reject: Any = None,
    good_flags: Any = None,
    keep_every: Any = None,
    single_precision: Any = None,
    budget: Any = None,
    horizon: Any = None,
    **settings: Any,
) -> xr.Dataset:
    """Run one filter on one series of observations.

    If the filter diverges, this warns, sets `status` to 2, and leaves NaN from that time on. If the
    observations contradict its predictions, this warns, sets `suspect` to 1, and says why in `reason`.

    Args:
        model: The model, from `models.sde` or a built-in builder.
        observations: An array (time, channel), a pandas or xarray object, or a file's path. NaN means not
            observed. For a model with a layout, all but an array hold reports, with their times and places.
        method: A built-in name, the path of a .py file, a step function, or a `Filter` class or instance.
        seed: Seed of the filter's random numbers.
        times: Numbers or dates (time,). By default those of the data, or else one `model.dt` apart.
        truth: The true states (time, state), if they are known. The filter never sees them.
        time_unit: One unit of the model's time, such as "hour", when the times are dates.
        inputs: The inputs (time, input_dim) of a model that has some, or the names of their columns among the
            observations. Row n holds over the interval that ends at observation n, and at that observation.
        smooth: True also estimates each state from all the observations, and a number N from those up to N
            later.
        forecast: A number N also scores forecasts from each analysis, for leads of 1 to N observations: against
            the truth, or else against the later observations.
        holdout: With reports, a share of the stations or a list of their names. The filter does not get those,
            and `holdout_rmse` is its error there.
        reject: With reports, the number of standard deviations from its prediction beyond which a report is left
            out. `rejected` counts those.
        good_flags: The quality flags of the values that may be used. By default 3, 4 and 9 mark the bad ones.
        keep_every: Keep the states at every Nth time and at the last. They are NaN at the others, which take no
            memory. Scores stay at every time.
        single_precision: Whether to keep the states in single precision.
        budget: The model runs for each observation. The method gets as many samples as that pays for.
        horizon: A number N adds N times after the last observation, with the forecast of the state and of the
            observations. They enter no score.
        **settings: The method's settings, such as samples=500.

    Returns:
        A Dataset with `estimate`, `spread`, `lower` and `upper` over (time, state), and `loglik` and the
        method's diagnostics over time. `predicted`, `predicted_lower` and `predicted_upper` over (time, channel)
        are each observation's mean and 95% interval before it is seen. With a truth it also has `rmse`, `crps` and
        `coverage`. Smoothing adds `smoothed`, `smoothed_spread` and so on.

    Raises:
        InputError: If the data, the model and the method do not fit together.

    Examples:
        >>> model = models.sde(lambda x: -x, diffusion=1.0, obs_std=0.5)
        >>> pipeline.assimilate(model, [1.0, np.nan, 0.5], "kalman").estimate.values.round(2).tolist()
        [[0.79], [0.71], [0.56]]
    """
    settings, (inputs, smooth, forecast) = own_words(
        method, settings, inputs=inputs, smooth=smooth, forecast=forecast
    )
    settings, (holdout, reject, good_flags) = own_words(
        method, settings, holdout=holdout, reject=reject, good_flags=good_flags
    )
    settings, kept = own_words(method, settings, keep_every=keep_every, single_precision=single_precision)
    options = ReadOptions(
        time_unit=time_unit,
        holdout=holdout,
        reject=check("reject", Positive | None, reject),
        good_flags=good_flags,
    )
    series = read_series(checked_kind(model), observations, times, truth, options, inputs)
    warn_about(model, series)
    smooth, leads = check("smooth", Smooth, smooth or False), check("forecast", Leads, forecast or 0)
    storage = Storage.checked(dict(zip(Storage._fields, kept, strict=True)))
    settings, (budget, horizon) = own_words(method, settings, budget=budget, horizon=horizon)
    if check("budget", Count | None, budget):
        settings = {**settings, **_within_budget(model, series, method, settings, budget)}
    (name, made), seed = checked_method(model, series, method, settings, smooth), check("seed", Seed, seed)
    series = with_horizon(series, model, check("horizon", Leads, horizon or 0))
    return as_dataset(model, series, name, ready(made, model, method), seed, smooth, storage, leads)


def train(model: Model, method: Any, **settings: Any) -> Filter:
    """Train a method that learns, so that several calls of `assimilate` or `Online` can share the result.

    Args:
        model: The model, whose simulations the method learns from.
        method: As for `assimilate`.
        **settings: The method's settings.

    Returns:
        The method, with its arrays in `trained`. One that does not learn is returned as it is.

    Examples:
        >>> pipeline.train(models.linear(), "etkf", samples=20).samples
        20
    """
    return ready(named_method(method, model, settings)[1], model, None)


def own_words(method: Any, settings: dict[str, Any], **given: Any) -> tuple[dict[str, Any], list[Any]]:
    """The settings, and what is left of our arguments. A filter's own meaning of a word wins."""
    claimed = {
        name: value for name, value in given.items() if value is not None and has_setting(method, name)
    }
    return {**settings, **claimed}, [None if name in claimed else value for name, value in given.items()]


def read_series(
    model: Model, observations: Any, times: Any, truth: Any, options: ReadOptions, inputs: Any
) -> Series:
    """Matched to the model. `inputs` are the names of columns, or else rows of their own."""
    are_names = isinstance(inputs, str | list | tuple) and all(isinstance(each, str) for each in inputs)
    options, rows = replace(options, inputs=inputs if are_names else None), None
    if inputs is not None and not are_names:
        indexes = [getattr(each, "index", None) for each in (inputs, observations)]
        are_labelled = all(
            isinstance(each, pd.Index) and not isinstance(each, pd.RangeIndex) for each in indexes
        )
        if are_labelled and not np.array_equal(*indexes):  # type: ignore[arg-type]
            raise InputError(
                "inputs are taken row by row, but their index differs from that of the observations"
            )
        rows = as_inputs(inputs, None, model.input_dim)
    if model.layout is None:
        return matched(reading_for(series_from(observations, options, times, truth, rows), model), model)
    timed = truth if "time" in getattr(truth, "coords", ()) else None
    if timed is None:
        truth = _flat(model.layout, "truth", truth)
    else:
        truth = None
    if not holds_reports(observations):
        observations = _flat(model.layout, "", observations)
    series = series_from(
        observations, options, times, truth, rows, model.layout if model.instrument else None
    )
    series = matched(reading_for(series, model), model)
    if timed is None:
        return series
    return replace(series, truth=_flat(model.layout, "truth", _at(timed, series.labels)))


def _at(truth: Any, times: Any) -> Any:
    """A labelled truth at the observations' times."""
    slack = None
    if times.dtype.kind != "M":
        slack = 1e-9 * (np.abs(times).max() or 1.0)
    try:
        return truth.sortby("time").sel(time=times, method=slack and "nearest", tolerance=slack)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"the truth must have all the observations' times, from {times[0]} to {times[-1]}"
        ) from None


def _flat(layout: Layout, what: str, states: Any) -> Any:
    """Fields with the time in front, as an array (time, state). Anything else stays as it is."""
    first: Any = next(iter(states.values()), None) if isinstance(states, Mapping) else states
    if first is states and np.ndim(states) < 3 and not set(getattr(states, "dims", ())) & {*layout.names}:
        return states
    return layout.flat(what or "observations", states, (getattr(first, "sizes", {}).get("time", len(first)),))


@functools.cache
def note_once(note: str) -> None:
    """It casts no doubt on the result, so it is no warning that could be turned into an error."""
    if note:
        logging.getLogger("filterbench").warning("note: %s", note)


def warn_about(model: Model, series: Series) -> None:
    for note in series.notes if series.is_file else ():
        note_once(note)
    for caution in filter(
        None, (*series.cautions, step_caution(model, series.usual_gap), wrapping_caution(model))
    ):
        warnings.warn(caution, stacklevel=3)


def _within_budget(
    model: Model, series: Series, method: Any, settings: dict[str, Any], budget: int
) -> dict[str, Any]:
    name, make = method_maker(method)
    problem = Problem(series.observed_by(model), series)
    try:
        return sized(lambda more: make({**settings, **more}), problem, budget, settings)
    except InputError as error:
        raise InputError(f"method={name} cannot run on this model: {error}") from None


def checked_method(
    model: Model, series: Series, method: Any, settings: dict[str, Any], smooth: bool | int
) -> tuple[str, Filter]:
    model = series.observed_by(model)
    name, made = named_method(method, model, settings)
    if (noiseless := hardest(model, series.values, series.times, series.inputs)) is not model:
        named_method(method, noiseless, settings)
    try:
        require_smoother(made, smooth)
    except InputError as error:
        raise InputError(f"method={name}: {error}") from None
    return name, made


def _thinned(run: SeedRun) -> tuple[Record, Segment]:
    """The whole record and the last segment. Only the fields that are kept are in memory."""
    import dask.array as da

    total, parts = len(np.unique(run.source.times)), []
    for segment in run.segments():
        is_kept = run.storage.is_kept(segment.first, len(segment.record["loglik"]), total)
        parts.append(
            {key: value[is_kept] if is_field(key) else value for key, value in segment.record.items()}
        )
    record, is_kept = dict(parts[-1]), run.storage.is_kept(0, total, total)
    for key in {key: None for part in parts for key in part if dimensions(key)}:
        record[key] = np.concatenate([part.get(key, np.nan * part["loglik"]) for part in parts])
        if is_field(key) and not is_kept.all():
            padded = np.concatenate([np.full_like(record[key][:1], np.nan), record[key]])
            rows = da.from_array(padded, (1, *padded.shape[1:]), name=False)
            record[key] = rows[np.where(is_kept, np.cumsum(is_kept), 0)]
    return record, segment


def as_dataset(
    model: Model,
    series: Series,
    name: str,
    method: Filter,
    seed: int,
    smooth: bool | int,
    storage: Storage = Storage(),  # noqa: B008  # it is immutable
    forecast: int = 0,
) -> xr.Dataset:
    """The run on a series that has been fitted to the model."""
    run = SeedRun(series.observed_by(model), method, seed, series, smooth, storage, forecast)
    with one_thread():
        if storage.describe():
            record, last = _thinned(run)
        else:
            last = run.segment(is_whole=True)
            record = last.record
    if "replaced" in record:
        record["replaced"] = np.nan_to_num(record["replaced"])
    for note in last.notes:
        note_once(note)
    if last.breakdown:
        warnings.warn(f"{name} diverged {last.breakdown}", RuntimeWarning, stacklevel=3)
    elif record["suspect"]:
        warnings.warn(f"{name} is suspect {record['reason']}", RuntimeWarning, stacklevel=3)
    config = {"method": {**settings_of(method), "name": name}, "seed": seed}
    coords: dict[str, Any] = {
        "time": series.distinct_labels,
        "state": list(model.state_names) or np.arange(model.dim),
        "channel": np.arange(len(series.names)),
    }
    if series.sites is None:
        coords["channel_name"] = "channel", list(series.names)
    if smooth:
        config["smooth"] = smooth
    if series.horizon:
        config["horizon"] = series.horizon
    if forecast:
        config["forecast"], coords["lead"] = forecast, np.arange(1, forecast + 1)
    attrs = {
        "model": model.name,
        "method": name,
        "dim": model.dim,
        "config": json.dumps({**config, **storage.describe()}, default=repr),
        "direct": list(directly_observed(model, len(series.names))),
        "channel_names": list(series.names),
        "filterbench_version": __version__,
    }
    if model.state_names:
        attrs["state_names"] = list(model.state_names)
    if model.state_angles is not None:
        attrs["state_angles"] = model.state_angles.tolist()
    if model.layout:
        attrs["layout"] = json.dumps(model.layout.describe())
    attrs.update({key: json.dumps(value) for key, value in series.described().items()})
    variables = {key: (dimensions(key), value, attributes(key)) for key, value in record.items()}
    return xr.Dataset(variables, coords, attrs)


# The mixture that a run learned, read back from its results.


def density(result: xr.Dataset, time: Any = None, **selection: Any) -> Mixture:
    """Read back the density that a run learned. The run must have been made with `keep_kernels`.

    Args:
        result: A Dataset from `assimilate` or `load`, or a leaf of a store.
        time: The observation nearest to this time is taken. By default the last one.
        **selection: Picks one run of a sweep, as in dim=10, seed=3.

    Returns:
        The Gaussian mixture at that time.

    Examples:
        >>> result = pipeline.assimilate(models.double_well(), [1.0, 1.0], "bsdef", keep_kernels=True)
        >>> density = pipeline.density(result)
        >>> bool(density.pdf(-1.0) > density.pdf(0.0) < density.pdf(1.0))
        True
    """
    if "kernel_weight" not in result:
        raise InputError("no kernels were kept: run bsdef with keep_kernels=True (method.keep_kernels=true)")
    run = getattr(result, "dataset", result)[list(OF_KERNELS)].sel(selection)
    if "time" in run.dims:
        times = run["time"].to_numpy()
        reach = np.diff(times).max() / 2 if len(times) > 1 else None
        try:
            if time is None:
                run = run.isel(time=-1)
            else:
                run = run.sel(time=time, method="nearest", tolerance=reach)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"time={time} is not in the run, which goes from {times[0]} to {times[-1]}"
            ) from None
    run = run.squeeze([name for name in run.kernel_weight.dims if name != "kernel" and run.sizes[name] == 1])
    if others := [str(name) for name in run.kernel_weight.dims if name != "kernel"]:
        raise InputError(f"select one run: give a value for {', '.join(others)}")
    weights, means, covs = (run[name].to_numpy() for name in OF_KERNELS)
    used = weights > 0
    if not used.any():
        raise InputError("this run has no kernels at that time: it is unfinished, diverged or kept none")
    dim = int(np.isfinite(means[used][0]).sum())
    return Mixture(weights[used], means[used, :dim].copy(), covs[used, :dim, :dim].copy())
