"""One run: a cell and a seed, from the simulation to the record."""

import traceback
import warnings
from typing import Any

import numpy as np

from filters.core.loop import Track, run
from models.parameters import ModelWarning
from pipeline.cells.cell import Cell
from pipeline.cells.record import FAILED, Record, to_record
from pipeline.runtime.threads import dedicate_process

_built: dict[str, Any] = {}


def failure(reason: str) -> Record:
    return {"status": FAILED, "reason": reason}


def realize(cell: Cell, seed: int, steps: int | None = None) -> Record:
    """One run, or its first `steps`. An error is a result too, so that it cannot take its neighbours with it."""
    try:
        dedicate_process()
        if (built := _built.get(cell.name)) is None:
            _built.clear()
            with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the driver has shown them
                built = _built[cell.name] = (
                    cell.model.build(),
                    cell.method.build(),
                    cell.truth and cell.truth.component.build(),
                )
        model, method, source = built
        if cell.data is None:
            model, times, truth, observations = simulation = model.simulate(seed, truth=source)
            inputs = simulation.inputs
        else:
            times, truth, observations = cell.data.times, cell.data.truth, cell.data.values
            inputs = cell.data.inputs
        if steps:
            run(model, method, observations, times[:steps], seed, None, inputs)
            return {"reason": ""}
        if cell.data is None and not np.isfinite(truth).all():
            summaries, loglik = np.full((5, *truth.shape), np.nan), np.full(len(times), np.nan)
            track = Track(summaries, {"loglik": loglik}, breakdown="the simulated truth is not finite")
        else:
            track = run(model, method, observations, times, seed, truth, inputs)
        return to_record(track, observations, truth, cell.sizes["kernel"], cell.data)
    except (Exception, SystemExit) as error:
        frames = "".join(traceback.format_tb(error.__traceback__)[-3:])
        return failure(f"{type(error).__name__}: {error}"[:1000] + f"\n{frames}")
