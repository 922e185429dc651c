"""What the driver and the workers say to each other: a `Task` goes out, and `Done` or `Lost` comes back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell
from pipeline.cells.record import FAILED, TEXTS, Record
from pipeline.cells.segments import Checkpoint, Segment
from pipeline.fitting.plan import Piece

Contents = Mapping[Path, tuple[bytes, int]]  # each file's bytes and permissions, by its path on the driver
Opened = dict[str, dict[str, str | None]]  # `UserFile.opened` for each part of a cell


class NextSegment(NamedTuple):
    """Go on with a run for about so many `seconds`. The earlier segments have `spent` some."""

    seconds: float
    checkpoint: Checkpoint | None = None
    spent: float = 0.0


class FirstRows(NamedTuple):
    """Filter only so many of the first rows, as a trial."""

    rows: int


class WholeRun(NamedTuple):
    """The run in one piece. With the variables of a finished fit, it is the run at that estimate."""

    fitted: Record | None = None


class Training(NamedTuple):
    """Train the cell's method."""


Work = NextSegment | FirstRows | WholeRun | Training | Piece


@dataclass(frozen=True, eq=False)
class Task:
    """Some `work` for each of some seeds of one cell.

    Attributes:
        guarded: Whether it runs in a child process, which can be timed out or crash without its worker.
        contents: The user's files, for a worker that lacks them.
        runs_left: In the whole sweep. Workers beyond those may take some of the members.
    """

    cell: Cell
    seeds: Array
    work: Work
    guarded: bool = False
    time_limit: float | None = None
    contents: Contents = field(default_factory=dict)
    runs_left: int = 0


class Finished(NamedTuple):
    """A run, as the store keeps it."""

    record: Record


class Failed(NamedTuple):
    """`is_unsupported` if the method asked for something that this kind of model does not have."""

    message: str
    error_type: str = ""
    frames: str = ""
    is_unsupported: bool = False

    @property
    def reason(self) -> str:
        """As the store keeps it."""
        if not self.error_type:
            return self.message
        return f"{self.error_type}: {self.message}"[:2000] + f"\n{self.frames}"

    @property
    def record(self) -> Record:
        return {"status": FAILED, "reason": self.reason}


class Computed(NamedTuple):
    """What a training, or a piece of a fit, has given."""

    arrays: dict[str, Array]


class Attempt(NamedTuple):
    """The work for one seed. `mismatch` tells of compiled code that was wrong, so that the work was done again."""

    result: Finished | Failed | Segment | Computed
    opened: Opened
    lacks_files: bool = False
    mismatch: str = ""


class Done(NamedTuple):
    """What a task has given for its first seeds, as many as there was time for.

    Attributes:
        runs: The records of those that finished or failed, as arrays over the seeds.
        partial: What the seed after those gave, if that is not a whole run.
        seconds: What one seed usually took.
    """

    runs: dict[str, Array]
    partial: Segment | Computed | None
    seconds: float
    opened: Opened
    lacks_files: bool
    mismatch: str

    @property
    def run_count(self) -> int:
        """Of the `runs`."""
        return len(self.runs.get("status", ()))


class Lost(NamedTuple):
    """A task that gave nothing."""

    reason: str


Outcome = tuple[Task, Done | Lost]


def stacked(records: Sequence[Record]) -> dict[str, Array]:
    """Records as arrays over seeds. What one lacks is NaN."""
    dtypes = {**dict.fromkeys(TEXTS, object), "status": np.int8}
    examples = {name: value for record in records for name, value in record.items()}
    arrays = {}
    for name, example in examples.items():
        blank = np.full(np.shape(example), np.nan)
        arrays[name] = np.array([record.get(name, blank) for record in records], dtypes.get(name, np.float64))
    return arrays


def failed_runs(reason: str, count: int = 1) -> dict[str, Array]:
    return stacked([Failed(reason).record] * count)
