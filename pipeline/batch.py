"""One filter on one series, from Python."""

import json
import warnings
from typing import Annotated, Any

import numpy as np
import xarray as xr

from filters.loop import run
from models import Model
from models.parameters import Range, check
from pipeline.components import named_method, settings_of
from pipeline.data.objects import series_from
from pipeline.data.options import ReadOptions
from pipeline.record import attributes, dimensions, kernels_kept, to_record
from pipeline.threads import one_thread
from pipeline.version import __version__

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
    **settings: Any,
) -> xr.Dataset:
    """Filter observations (time, channel): an array, a pandas or xarray object, or a file's path.

    NaN means not observed. `times` are numbers or dates, by default one `model.dt` apart. `method` is a
    name, a .py file, a step function or a Filter, and `settings` are its `method.NAME` keys.
    Returns the variables of a store's leaf, less `seed`; with a `truth` (time, state), the errors too.
    """
    name, made = named_method(method, model, settings)
    series = series_from(observations, ReadOptions(time_unit=time_unit), times, truth).fitted_to(model)
    with one_thread():
        track = run(model, made, series.values, series.times, check("seed", Seed, seed), series.truth)
    if track.breakdown:
        warnings.warn(f"{name} diverged {track.breakdown}", RuntimeWarning, stacklevel=2)
    record = to_record(track, series.values, series.truth, kernels_kept(made))
    config = {"method": {**settings_of(made), "name": name}, "seed": int(seed)}
    return xr.Dataset(
        {key: (dimensions(key), value, attributes(key)) for key, value in record.items()},
        {"time": series.labels, "state": np.arange(model.dim), "channel": np.arange(len(series.names))},
        {
            "model": model.name,
            "method": name,
            "dim": model.dim,
            "config": json.dumps(config, default=repr),
            "channel_names": list(series.names),
            "filterbench_version": __version__,
        },
    )
