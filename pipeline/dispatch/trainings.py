"""Train the methods that learn, side by side, before any of their runs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell
from pipeline.cells.training import COST
from pipeline.dispatch.file_sync import FileSync
from pipeline.dispatch.tasks import Computed, Done, Lost, Task, Training, failed_runs
from pipeline.runtime.exits import say
from pipeline.store.pieces import load_trained, save_trained
from pipeline.store.writer import Writer

Runs = list[tuple[Cell, Array]]


def trained_work(
    work: Sequence[tuple[Cell, Array]], executor: FileSync, writer: Writer
) -> tuple[Runs, Counter[tuple[str, str]]]:
    """The work, with what each cell has learned. The runs of a cell whose training fails are counted as failed."""
    learned = {cell.name: load_trained(writer.path, cell.name) for cell, _ in work if cell.trains}
    seeds, failures = {cell.name: own for cell, own in work}, Counter[tuple[str, str]]()
    if untrained := [cell for cell, _ in work if cell.trains and not learned[cell.name]]:
        say(f"Training {len(untrained)} cell(s)…")
    for cell in untrained:
        executor.submit(Task(cell, np.zeros(1, int), Training()))
    while executor.running:
        for task, result in executor.collect(timeout=0.2):
            cell, name = task.cell, task.cell.name
            if isinstance(result, Done) and isinstance(result.partial, Computed):
                learned[name] = result.partial.arrays
                save_trained(writer.path, name, result.partial.arrays)
                continue
            cause = result.reason if isinstance(result, Lost) else result.runs["reason"][0]
            reason = f"in training: {cause}"
            writer.write([(cell, seeds[name], failed_runs(reason, len(seeds[name])))])
            failures[name, reason.splitlines()[0]] += len(seeds[name])
    for name, arrays in learned.items():
        if arrays:
            writer.note(
                name, training=dict(zip(("cpu_seconds", "model_steps"), arrays[COST].tolist(), strict=True))
            )
    ready = [(replace(cell, trained=learned[cell.name]) if cell.trains else cell, own) for cell, own in work]
    return [(cell, own) for cell, own in ready if cell.trained or not cell.trains], failures
