"""One run: a cell and a seed, from the simulation to the record. Or one piece of that run's fit."""

import functools
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from filters import Filter
from filters.core.loop import run
from models import InputError, Model, Stream
from models.arguments.settings import ModelWarning
from models.model import Twin
from models.numerics.arrays import Array, last_rows
from pipeline.cells.cell import Cell
from pipeline.cells.record import DONE, FAILED, Record
from pipeline.cells.stretches import Checkpoint, Run
from pipeline.cells.training import training, with_trained
from pipeline.dispatch.staging import Contents, Lacking, staged
from pipeline.fitting.objective import Objective, Observed, with_clock_of
from pipeline.fitting.plan import Piece
from pipeline.runtime.threads import dedicate_process
from pipeline.runtime.version import code

# The entries of a record that are not stored. STRETCH has its first time and its checkpoint, if it is no whole run.
OPENED, LACKING, MISMATCH, STRETCH = "_opened", "_lacking", "_mismatch", "_stretch"
TRAIN, TRAINED = "train", "_trained"  # the part that trains the method, and the entry with its result
Spread = Callable[[Model], Callable[..., Array]]
_built: dict[tuple[str, ...], Any] = {}


class Onward(NamedTuple):
    """One stretch of a run, which ends after about so many `seconds`. The earlier ones have `spent` some."""

    seconds: float
    checkpoint: Checkpoint | None = None
    spent: float = 0.0


# What to do in place of the whole run: a stretch, its first steps, a piece of its fit, or the run at a fit's estimate.
Part = Onward | int | Piece | Record | str | None


def failure(reason: str) -> Record:
    return {"status": FAILED, "reason": reason}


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


def _run_of(cell: Cell, seed: int) -> Run:
    model, method, source = built_parts(cell)
    if cell.trains:
        method = with_trained(method, cell.trained or training(method, model))
    own = cell.data or Twin(model, seed, source=source)
    model = own.model if isinstance(own, Twin) else own.observed_by(model)
    return Run(model, method, seed, own, cell.smooth, cell.storage, cell.forecast)


def _rebuilt(cell: Cell, simulated: Model, values: dict[str, float]) -> Model:
    """With other parameters. A prior that is this seed's first guess stays."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        model = replace(cell.model, settings={**cell.model.settings, **values}).build()
    if cell.data or model.start is None or simulated.start is not None:
        return cell.data.observed_by(model) if cell.data else model
    return replace(
        model, prior_mean=simulated.prior_mean, prior=simulated.prior, prior_sampler=simulated.prior_sampler
    )


def _true_values(cell: Cell) -> Array:
    """NaN where the truth is another model, or there is none."""
    assert cell.fitting is not None
    is_known = cell.data is None and (cell.truth is None or cell.truth.changed is not None)
    settings = (cell.truth.component if cell.truth else cell.model).settings if is_known else {}
    return np.array([settings.get(name) for name in cell.fitting.bounds], float)


def _beginning(own: Run, count: int) -> Record:
    """The estimates from the first `count` rows."""
    (_, observations), times, ends = own.block(0, count), own.source.times, last_rows(own.source.times)
    track = run(own.model, own.method, observations[:count], times[:count], own.seed, None, own.inputs)
    estimate, spread = track.summaries[:2, ends[ends < count]]
    record = own.storage.thinned({"estimate": estimate, "spread": spread}, 0, len(ends))
    simulated = {"observation": observations[:count]} if isinstance(own.source, Twin) else {}
    return {**record, **simulated, "reason": "", "status": DONE}


def _series_of(cell: Cell, own: Run) -> list[Observed]:
    """Those that a fit's likelihood is summed over."""
    if cell.pool:
        return [Observed(each.values, each.times, each.inputs) for each in cell.pool]
    return [Observed(own.block(0, len(own.source.times))[1], own.source.times, own.inputs)]


def _record(cell: Cell, seed: int, part: Part, spread: Spread | None) -> Record:
    if part == TRAIN:
        model, method, _ = built_parts(cell)
        return {TRAINED: training(method, model), "status": DONE, "reason": ""}
    began, own = time.monotonic(), _run_of(cell, seed)
    if spread:
        own = replace(own, model=replace(own.model, spread=spread(own.model)))
    if isinstance(part, int):
        return _beginning(own, part)
    if isinstance(part, Onward):
        first, record, checkpoint, (_, mismatch), _ = own.stretch(part.checkpoint, began + part.seconds)
        return {
            **record,
            MISMATCH: mismatch,
            **({STRETCH: (first, checkpoint)} if first or checkpoint else {}),
        }
    fitted: Record = {}
    if cell.fitting and isinstance(part, Piece | dict):
        build = with_clock_of(own.model, functools.partial(_rebuilt, cell, own.model))
        if isinstance(part, Piece):
            objective = Objective(
                cell.fitting, build, own.method, _series_of(cell, own), Stream.of(seed, part.name)
            )
            return {**part.function(objective, **part.arguments), "status": DONE, "reason": ""}
        estimate = dict(zip(cell.fitting.bounds, part["fit_estimate"].tolist(), strict=True))
        own, fitted = replace(own, model=build(estimate)), {**part, "fit_truth": _true_values(cell)}
    whole = own.stretch(is_whole=True)
    return {**whole.record, **fitted, MISMATCH: whole.notes[1]}


def realize(
    cell: Cell, seed: int, part: Part = None, contents: Contents | None = None, spread: Spread | None = None
) -> Record:
    try:
        with staged(cell, contents or {}) as here:
            record = _record_or_failure(here, seed, part, spread)
    except Lacking:
        return {**failure("the files that the code opens are not here"), LACKING: True}
    return {**record, OPENED: {name: file.opened() for name, file in here.user_files.items()}}


def _record_or_failure(cell: Cell, seed: int, part: Part, spread: Spread | None) -> Record:
    """An error is a result too, so that it cannot take its neighbours with it."""
    try:
        dedicate_process()
        record = _record(cell, seed, part, spread)
        return record if isinstance(part, Piece) else {**record, "code": code()}
    except (Exception, SystemExit) as error:
        frames = "".join(traceback.format_tb(error.__traceback__)[-3:])
        return failure(f"{type(error).__name__}: {error}"[:2000] + f"\n{frames}")
