"""One run: a cell and a seed, from the simulation to the record. Or one piece of that run's fit."""

import functools
import traceback
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from filters.core.loop import Track, run
from models import Model, Stream
from models.arguments.settings import ModelWarning
from models.numerics.arrays import Array, last_rows
from pipeline.cells.cell import Cell
from pipeline.cells.record import DONE, FAILED, Record, to_record
from pipeline.dispatch.staging import Contents, Lacking, staged
from pipeline.fitting.objective import Objective, with_clock_of
from pipeline.fitting.plan import Piece
from pipeline.runtime.threads import dedicate_process
from pipeline.runtime.version import code

OPENED, LACKING, MISMATCH = "_opened", "_lacking", "_mismatch"  # entries of a record that are not stored
_built: dict[tuple[str, ...], Any] = {}
# What to do in place of the plain run: its first steps only, a piece of its fit, or the run at a fit's estimate.
Part = int | Piece | Record | None


class _Problem(NamedTuple):
    model: Model
    times: Array
    truth: Array | None
    observations: Array
    inputs: Array | None


def failure(reason: str) -> Record:
    return {"status": FAILED, "reason": reason}


def _problem(cell: Cell, seed: int) -> tuple[_Problem, Any]:
    """And the method."""
    key = cell.name, *(file.copy for file in cell.user_files.values())
    if (built := _built.get(key)) is None:
        _built.clear()
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the driver has shown them
            built = _built[key] = (
                cell.model.build(),
                cell.method.build(),
                cell.truth and cell.truth.component.build(),
            )
    model, method, source = built
    if cell.data is not None:
        return _Problem(model, cell.data.times, cell.data.truth, cell.data.values, cell.data.inputs), method
    simulation = model.simulate(seed, truth=source)
    return _Problem._make([*simulation, simulation.inputs]), method


def _rebuilt(cell: Cell, simulated: Model, values: dict[str, float]) -> Model:
    """With other parameters. A prior that is this seed's first guess stays."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        model = replace(cell.model, settings={**cell.model.settings, **values}).build()
    if model.start is None or simulated.start is not None:
        return model
    return replace(
        model, prior_mean=simulated.prior_mean, prior=simulated.prior, prior_sampler=simulated.prior_sampler
    )


def _true_values(cell: Cell) -> Array:
    """NaN where the truth is another model, or there is none."""
    assert cell.fitting is not None
    is_known = cell.data is None and (cell.truth is None or cell.truth.changed is not None)
    settings = (cell.truth.component if cell.truth else cell.model).settings if is_known else {}
    return np.array([settings.get(name) for name in cell.fitting.bounds], float)


def _record(cell: Cell, seed: int, part: Part) -> Record:
    (model, times, truth, observations, inputs), method = _problem(cell, seed)
    if isinstance(part, int):
        track, ends = (
            run(model, method, observations[:part], times[:part], seed, None, inputs),
            last_rows(times),
        )
        (estimate, spread), ends = track.summaries[:2], ends[ends < part]
        simulated = {} if cell.data else {"observation": observations[:part]}
        return {"estimate": estimate[ends], "spread": spread[ends], **simulated, "reason": "", "status": DONE}
    if cell.data is None and truth is not None and not np.isfinite(truth).all() and not cell.fitting:
        summaries, loglik = np.full((6, *truth.shape), np.nan), np.full(len(times), np.nan)
        track = Track(summaries, {"loglik": loglik}, breakdown="the simulated truth is not finite")
        return to_record(track, observations, truth, cell.sizes["kernel"])
    fitted: Record = {}
    if cell.fitting and part is not None:
        build = with_clock_of(model, functools.partial(_rebuilt, cell, model))
        if isinstance(part, Piece):
            objective = Objective(
                cell.fitting, build, method, observations, times, inputs, Stream.of(seed, part.name)
            )
            return {**part.function(objective, **part.arguments), "status": DONE, "reason": ""}
        model = build(dict(zip(cell.fitting.bounds, part["fit_estimate"].tolist(), strict=True)))
        fitted = {**part, "fit_truth": _true_values(cell)}
    track = run(model, method, observations, times, seed, truth, inputs, cell.smooth)
    return {
        **to_record(track, observations, truth, cell.sizes["kernel"], cell.data),
        **fitted,
        MISMATCH: track.mismatch,
    }


def realize(cell: Cell, seed: int, part: Part = None, contents: Contents | None = None) -> Record:
    try:
        with staged(cell, contents or {}) as here:
            record = _record_or_failure(here, seed, part)
    except Lacking:
        return {**failure("the files that the code opens are not here"), LACKING: True}
    return {**record, OPENED: {name: file.opened() for name, file in here.user_files.items()}}


def _record_or_failure(cell: Cell, seed: int, part: Part) -> Record:
    """An error is a result too, so that it cannot take its neighbours with it."""
    try:
        dedicate_process()
        record = _record(cell, seed, part)
        return record if isinstance(part, Piece) else {**record, "code": code()}
    except (Exception, SystemExit) as error:
        frames = "".join(traceback.format_tb(error.__traceback__)[-3:])
        return failure(f"{type(error).__name__}: {error}"[:1000] + f"\n{frames}")
