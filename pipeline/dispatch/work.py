"""On a worker: the work for one cell and one seed, from the simulation to the record."""

import functools
import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from filters import Filter
from filters.core.collectors import Summaries
from filters.core.run import Rows, advance
from models import InputError, Model, Stream
from models.arguments.settings import ModelWarning, Unsupported
from models.model import Twin, in_use
from models.numerics.arrays import Array, last_rows
from pipeline.cells.cell import Cell
from pipeline.cells.record import DONE, Record
from pipeline.cells.segments import SeedRun, Segment
from pipeline.cells.training import training, with_trained
from pipeline.dispatch.staging import Lacking, staged
from pipeline.dispatch.tasks import (
    Attempt,
    Computed,
    Contents,
    Failed,
    Finished,
    FirstRows,
    NextSegment,
    Training,
    Work,
)
from pipeline.fitting.objective import Objective, with_clock_of
from pipeline.fitting.plan import Piece
from pipeline.runtime.resources import dedicate_process
from pipeline.runtime.version import code

SharedFlow = Callable[[Model], Callable[..., Array]]  # makes what takes the place of a model's flow
_built: dict[tuple[str, ...], Any] = {}


def built_parts(cell: Cell) -> tuple[Model, Filter, Model | None]:
    """The model, the method and the truth's model. A worker keeps those of its last cell."""
    key = cell.name, *(file.copy for file in cell.user_files.values())
    if (built := _built.get(key)) is None:
        _built.clear()
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the driver has shown them
            built = (
                cell.model.build(),
                cell.method.build(),
                cell.truth.component.build() if cell.truth else None,
            )
        if (built[0].weights, built[2].weights if built[2] else "") != cell.weights:
            raise InputError(
                "the model has other weights each time that it is built: load them from a file, or seed them"
            )
        _built[key] = built
    return built


def _run_of(cell: Cell, seed: int) -> SeedRun:
    model, method, truth = built_parts(cell)
    if cell.trains:
        method = with_trained(method, cell.trained or training(method, model))
    asked = cell.smooth, cell.storage, cell.forecast, cell.giving_up
    if cell.data:
        return SeedRun(cell.data.observed_by(model), method, seed, cell.data, *asked)
    twin = Twin(model, seed, source=truth, horizon=cell.horizon)
    return SeedRun(twin.model, method, seed, twin, *asked)


def _rebuilt(cell: Cell, simulated: Model, values: dict[str, float]) -> Model:
    """With other parameters. A prior that is this seed's first guess stays."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        model = replace(cell.model, settings={**cell.model.settings, **values}).build()
    if cell.data:
        return cell.data.observed_by(model)
    if model.start is None or simulated.start is not None:
        return model
    return replace(model, initial=replace(simulated.initial, time=model.prior_time))


def _true_values(cell: Cell) -> Array:
    """NaN where the truth is another model, or there is none."""
    assert cell.fitting is not None
    settings: Mapping[str, Any] = {}
    if cell.data is None and cell.truth is None:
        settings = cell.model.settings
    elif cell.truth and cell.truth.changed is not None:
        settings = cell.truth.component.settings
    return np.array([settings.get(name) for name in cell.fitting.bounds], float)


def _first_estimates(run: SeedRun, count: int) -> Record:
    """From the first `count` rows."""
    rows, summaries = run.rows(0, run.data(0, count)[1][:count]), Summaries()
    advance(run.model.private(), run.method, run.first_state(), rows, [summaries])
    ends = last_rows(run.source.times)
    estimate, spread = summaries.values[:2, ends[ends < count]]
    record = run.storage.thinned({"estimate": estimate, "spread": spread}, 0, len(ends))
    if isinstance(run.source, Twin):
        record["observation"] = rows.values
    return {**record, "reason": "", "status": DONE}


def _piece_of_fit(cell: Cell, run: SeedRun, piece: Piece) -> Computed:
    assert cell.fitting is not None
    series = [Rows(each.values, each.times, each.inputs) for each in cell.pool]
    if not series:
        count = len(run.source.times) - cell.horizon
        series = [run.rows(0, run.data(0, count)[1][:count])]
    build = with_clock_of(run.model, functools.partial(_rebuilt, cell, run.model))
    objective = Objective(cell.fitting, build, run.method, series, Stream.of(run.seed, piece.name))
    return Computed(piece.function(objective, **piece.arguments))


def _at_estimate(cell: Cell, run: SeedRun, fitted: Record) -> Segment:
    assert cell.fitting is not None
    estimate = dict(zip(cell.fitting.bounds, fitted["fit_estimate"].tolist(), strict=True))
    whole = replace(run, model=_rebuilt(cell, run.model, estimate)).segment(is_whole=True)
    return whole._replace(record={**whole.record, **fitted, "fit_truth": _true_values(cell)})


def _carried_out(cell: Cell, seed: int, work: Work, shared_flow: SharedFlow | None) -> Attempt:
    if isinstance(work, Training):
        model, method, _ = built_parts(cell)
        return Attempt(Computed(training(method, model)), {})
    began, run = time.monotonic(), _run_of(cell, seed)
    if shared_flow:
        run = replace(run, model=in_use(run.model, shared_flow=shared_flow(run.model)))
    if isinstance(work, FirstRows):
        return Attempt(Finished(_first_estimates(run, work.rows)), {})
    if isinstance(work, Piece):
        return Attempt(_piece_of_fit(cell, run, work), {})
    if isinstance(work, NextSegment):
        segment = run.segment(work.checkpoint, began + work.seconds)
    elif work.fitted:
        segment = _at_estimate(cell, run, work.fitted)
    else:
        segment = run.segment(is_whole=True)
    segment.record["code"] = code()
    if segment.first or segment.checkpoint:
        return Attempt(segment, {}, mismatch=segment.notes[1])
    return Attempt(Finished(segment.record), {}, mismatch=segment.notes[1])


def attempt(
    cell: Cell, seed: int, work: Work, contents: Contents | None = None, shared_flow: SharedFlow | None = None
) -> Attempt:
    """An error is a result too, so that it cannot take its neighbours with it."""
    try:
        with staged(cell, contents or {}) as here:
            try:
                dedicate_process()
                made = _carried_out(here, seed, work, shared_flow)
            except (Exception, SystemExit) as error:
                frames = "".join(traceback.format_tb(error.__traceback__)[-3:])
                made = Attempt(
                    Failed(str(error), type(error).__name__, frames, isinstance(error, Unsupported)), {}
                )
    except Lacking:
        return Attempt(Failed("the files that the code opens are not here"), {}, lacks_files=True)
    return made._replace(opened={name: file.opened() for name, file in here.user_files.items()})
