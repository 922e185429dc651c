"""What a sweep asks of one cell."""

from dataclasses import dataclass, field
from typing import Any

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell

NO_BURN_IN = float("-inf")  # asked for, as opposed to not mentioned


@dataclass
class Job:
    """A cell, the seeds wanted of it, and notes for the report, which do not affect results."""

    cell: Cell
    seeds: Array
    burn_in: float | None = None
    command: str = ""
    notes: dict[str, Any] = field(default_factory=dict)  # about the code that its runs may come from
    experiments: dict[str, dict[str, Any]] = field(default_factory=dict)
