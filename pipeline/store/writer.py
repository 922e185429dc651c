"""The only code that writes a store: in the driver, under a lock file beside the store."""

import contextlib
import json
import os
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from filelock import FileLock
from zarr.storage import LocalStore, StorePath

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.cell import Cell, Job
from pipeline.cells.record import DIVERGED, DONE, PENDING, Record, is_by_time
from pipeline.runtime.exits import shielded
from pipeline.store.leaf import (
    WHOLE,
    Notes,
    burn_in_notes,
    create_coordinates,
    create_variable,
    leaf_attributes,
    problem_of,
    usual_variables,
)
from pipeline.store.pieces import PIECES, trained_path
from pipeline.store.root import Nodes, chunks_of, commit, create_store, is_lost, nodes_of, read_root, rows_of

_COMMANDS_KEPT = 4  # for each cell; later ones usually add seeds


def beside(store: Path, suffix: str) -> Path:
    real = store.resolve()
    return real.with_name(real.name + suffix)


class Writer:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._store = LocalStore(path)
        self._text: bytes | None = None
        self._nodes: Nodes = {}
        self._committed: Nodes = {}
        self._seeds: dict[str, tuple[Array, Array]] = {}
        self._refresh()

    def _refresh(self) -> None:
        """Catch up with any other sweep's commits."""
        if (text := read_root(self.path)) != self._text:
            self._text, self._nodes, self._seeds = text, nodes_of(self.path, text), {}

    def check_writable(self) -> None:
        lock = beside(self.path, ".lock")
        nearest = next(folder for folder in lock.parents if folder.exists())
        for path in (lock if lock.exists() else nearest, *([self.path] if self.path.exists() else [])):
            if not nearest.is_dir() or not os.access(path, os.W_OK):
                cause = "read-only" if nearest.is_dir() else "not a folder"
                raise InputError(f"store={self.path} cannot be written: {path} is {cause}")

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            with FileLock(beside(self.path, ".lock")), shielded():
                self._refresh()
                self._committed = dict(self._nodes)
                try:
                    yield
                    self._commit()
                except BaseException:
                    self._text, self._nodes = None, {}
                    raise
        except OSError as error:
            raise InputError(
                f"store={self.path} cannot be written: {error.strerror or error}. What it holds is intact; "
                "make room or fix the permissions, then run the same command again to resume"
            ) from None

    def _commit(self) -> None:
        if self._nodes != self._committed:
            self._text, self._committed = commit(self.path, self._nodes), dict(self._nodes)

    def _array(self, cell: Cell, name: str) -> Any:
        node = f"{cell.name}/{name}"
        metadata: Any = dict(self._nodes[node])
        return zarr.Array(zarr.AsyncArray(metadata, StorePath(self._store, node), WHOLE))

    def _variables(self, cell: Cell) -> list[str]:
        """Those that have a row for each seed."""
        arrays = {node: array for node, array in self._nodes.items() if node.startswith(f"{cell.name}/")}
        return [node.split("/")[1] for node, array in arrays.items() if array["dimension_names"][0] == "seed"]

    def _adopt(self, node: str) -> None:
        self._nodes[node] = json.loads((self.path / node / "zarr.json").read_bytes())

    def _put(self, node: str, metadata: dict[str, Any]) -> None:
        partial = self.path / node / ".zarr.json.partial"
        partial.parent.mkdir(exist_ok=True)
        partial.write_text(json.dumps(metadata))
        os.replace(partial, partial.with_name("zarr.json"))
        self._nodes[node] = metadata

    def _rows(self, cell: Cell, seeds: Array) -> Array:
        """Each seed's row, or −1."""
        if cell.name not in self._nodes or not self._nodes[f"{cell.name}/seed"]["shape"][0]:
            return np.full(len(seeds), -1)
        if cell.name not in self._seeds:
            stored = self._array(cell, "seed")[:]
            order = np.argsort(stored)
            self._seeds[cell.name] = stored[order], order
        ordered, order = self._seeds[cell.name]
        places = np.minimum(np.searchsorted(ordered, seeds), len(ordered) - 1)
        return np.where(ordered[places] == seeds, order[places], -1)

    def missing(self, job: Job) -> Array:
        """The seeds that are absent, pending or failed."""
        rows = self._rows(job.cell, job.seeds)
        if (rows < 0).all():
            return job.seeds
        return job.seeds[(rows < 0) | ~self._finished(job.cell)[rows]]

    def _finished(self, cell: Cell) -> Array:
        return np.isin(self._array(cell, "status")[:], (DONE, DIVERGED))

    def _blank(self, cell: Cell, name: str, rows: Array) -> None:
        """Runs that lack a variable still have its chunks."""
        if len(rows):
            array = self._array(cell, name)
            array.oindex[rows] = array.fill_value

    def _lost_chunks(self, cell: Cell) -> list[str]:
        arrays = {node: array for node, array in self._nodes.items() if node.startswith(f"{cell.name}/")}

        def lost(node: str, status: Array) -> list[str]:
            return [
                key for key in chunks_of(node, arrays[node]) if is_lost(self.path, key, self._nodes, status)
            ]

        if keys := lost(f"{cell.name}/status", np.zeros(0)):
            return keys
        status = self._array(cell, "status")[:]
        return [key for node in arrays for key in lost(node, status)]

    def repair(self, cell: Cell) -> Array | None:
        """Make the runs of missing and damaged chunks pending again. Returns their seeds, or None if all is well."""
        if cell.name not in self._nodes or not self._lost_chunks(cell):
            return None
        with self._locked():
            shutil.rmtree(self.path / PIECES / cell.name, ignore_errors=True)  # checkpoints need their rows
            is_hit = np.zeros(self._nodes[f"{cell.name}/seed"]["shape"], bool)
            while keys := self._lost_chunks(cell):
                if any(
                    key.startswith(f"{cell.name}/seed/") for key in keys
                ):  # no run can be told from another
                    self._drop([cell.name])
                    return np.zeros(0, np.int64)
                for key in keys:
                    is_hit |= self._discard(cell, key)
            for node, metadata in list(self._nodes.items()):
                if node.partition("/")[0] == cell.name:
                    self._put(node, metadata)
        return self._array(cell, "seed")[:][is_hit]

    def _discard(self, cell: Cell, key: str) -> Array:
        """The status goes first, so that no run is called done without its data. Returns the runs, as a mask."""
        status, name = self._array(cell, "status"), key.split("/")[1]
        is_hit = np.zeros(status.shape, bool)
        if name not in self._variables(cell):
            for coordinate in create_coordinates(self._store, cell):
                self._adopt(f"{cell.name}/{coordinate}")
            return is_hit
        if name == "status":
            (self.path / key).unlink(missing_ok=True)
        status[rows_of(key, self._nodes)], is_hit[rows_of(key, self._nodes)] = PENDING, True
        if name != "status":
            (self.path / key).unlink(missing_ok=True)
        return is_hit

    def reset(self, cell: Cell) -> Array:
        """Make all of a cell's runs pending again. Returns the seeds of those that had finished."""
        if cell.name not in self._nodes:
            return np.zeros(0, np.int64)
        with self._locked():
            seeds = self._array(cell, "seed")[:][self._finished(cell)]
            self._array(cell, "status")[:] = PENDING
            trained_path(self.path, cell.name).unlink(missing_ok=True)
            shutil.rmtree(self.path / PIECES / cell.name, ignore_errors=True)
        return seeds

    def notes(self) -> dict[str, Notes]:
        """Of every cell, by its name."""
        leaves = {name: node["attributes"] for name, node in self._nodes.items() if "/" not in name}
        return {name: json.loads(leaf["notes"]) for name, leaf in leaves.items() if "notes" in leaf}

    def finished_run(self, cell: Cell, names: Sequence[str]) -> tuple[int, dict[str, Array]] | None:
        """The seed and some variables of one stored run."""
        rows = np.flatnonzero(self._finished(cell))
        if not len(rows):
            return None
        stored_names = (name for name in names if f"{cell.name}/{name}" in self._nodes)
        return int(self._array(cell, "seed")[rows[0]]), {
            name: self._array(cell, name)[rows[0]] for name in stored_names
        }

    def records(self, job: Job, names: Sequence[str]) -> list[Record]:
        """Some variables of the runs of a job that has been computed."""
        rows = self._rows(job.cell, job.seeds)
        stored = [name for name in names if f"{job.cell.name}/{name}" in self._nodes]
        arrays = {name: self._array(job.cell, name).oindex[rows] for name in stored}
        return [{name: array[index] for name, array in arrays.items()} for index in range(len(rows))]

    def drop(self, names: Collection[str]) -> None:
        with self._locked():
            self._drop(names)

    def _drop(self, names: Collection[str]) -> None:
        """The root forgets the cells first, so no reader meets one that is half gone."""
        self._nodes = {
            node: entry for node, entry in self._nodes.items() if node.partition("/")[0] not in names
        }
        self._text, self._committed, self._seeds = commit(self.path, self._nodes), dict(self._nodes), {}
        for name in names:
            trained_path(self.path, name).unlink(missing_ok=True)
            for folder in (self.path / name, self.path / PIECES / name):
                shutil.rmtree(folder, ignore_errors=True)

    def configs(self) -> dict[str, dict[str, Any]]:
        """Of every cell, by its name."""
        return {name: json.loads(self._nodes[name]["attributes"]["config"]) for name in self.notes()}

    def note_files(self, cell: Cell, files: dict[str, dict[str, str]]) -> None:
        """Remember the digests of files that the model, the method or the truth has opened during a run."""
        with self._locked():
            notes = self.notes()[cell.name]
            known = notes.get("files", {})
            merged = {part: {**known.get(part, {}), **files.get(part, {})} for part in {*known, *files}}
            self._put_notes(cell.name, {**notes, "files": merged})

    def note(self, name: str, **more: Any) -> None:
        with self._locked():
            self._put_notes(name, {**self.notes()[name], **more})

    def _put_notes(self, name: str, notes: Notes) -> None:
        leaf = self._nodes[name]
        self._put(name, {**leaf, "attributes": {**leaf["attributes"], "notes": json.dumps(notes)}})

    def _changed_notes(self, jobs: Sequence[Job]) -> dict[str, Notes]:
        """A burn-in that is given reaches every cell of its problem; a new cell takes that of the others."""
        stored = self.notes()
        problems = {name: problem_of(config) for name, config in self.configs().items()}
        burn_ins = {
            problems[name]: {key: notes[key] for key in ("burn_in", "scored_from")}
            for name, notes in stored.items()
            if "burn_in" in notes
        }
        wanted = dict(stored)
        for job in jobs:
            name = job.cell.name
            wanted[name] = {**stored[name], "experiments": {**stored[name]["experiments"], **job.experiments}}
            wanted[name].update(job.notes)
            if job.command:
                earlier = [each for each in stored[name].get("commands", []) if each != job.command]
                wanted[name]["commands"] = [*earlier, job.command][-_COMMANDS_KEPT:]
            if job.burn_in is not None:
                burn_ins[problems[name]] = burn_in_notes(job.cell, job.burn_in)
        wanted = {name: {**notes, **burn_ins.get(problems[name], {})} for name, notes in wanted.items()}
        return {name: notes for name, notes in wanted.items() if notes != stored[name]}

    def is_up_to_date(self, jobs: Sequence[Job]) -> bool:
        """For jobs that have no runs missing."""
        return not self._changed_notes(jobs)

    def register(self, jobs: Sequence[Job]) -> None:
        """Make room for every run, as pending."""
        with self._locked():
            if self._text is None:
                self._text = create_store(self.path)
            for job in jobs:
                cell = job.cell
                if cell.name not in self._nodes:
                    self._create(cell)
                if len(new := job.seeds[self._rows(cell, job.seeds) < 0]):
                    self._extend(cell, new)
            for name, notes in self._changed_notes(jobs).items():
                self._put_notes(name, notes)

    def _create(self, cell: Cell) -> None:
        attributes = leaf_attributes(
            cell, order=1 + max((notes["order"] for notes in self.notes().values()), default=-1)
        )
        self._put(cell.name, {"zarr_format": 3, "node_type": "group", "attributes": attributes})
        for name in usual_variables(cell):
            create_variable(self._store, cell, name, 0)
        for name in (*usual_variables(cell), *create_coordinates(self._store, cell)):
            self._adopt(f"{cell.name}/{name}")

    def _extend(self, cell: Cell, seeds: Array) -> None:
        (count,) = self._nodes[f"{cell.name}/seed"]["shape"]
        for name in self._variables(cell):
            metadata = self._nodes[node := f"{cell.name}/{name}"]
            self._put(node, {**metadata, "shape": [count + len(seeds), *metadata["shape"][1:]]})
        self._array(cell, "seed")[count:] = seeds
        self._array(cell, "status")[count:] = PENDING
        self._seeds.pop(cell.name, None)

    def write(self, batches: Sequence[tuple[Cell, Array, Mapping[str, Array]]]) -> None:
        """The results of some seeds of each cell. New diagnostics are committed first, all at once."""
        with self._locked():
            for cell, _, results in batches:
                self._add_variables(cell, results)
            self._commit()
            for batch in batches:
                self._fill(*batch)

    def write_segment(self, cell: Cell, seed: int, first: int, record: Record, is_last: bool) -> None:
        """Some times of one run, from number `first` on. It stays pending until its last segment."""
        with self._locked():
            self._add_variables(cell, record)
            self._commit()
            (row,) = self._rows(cell, np.array([seed]))
            if self._finished(cell)[row]:  # by another sweep
                return
            times = slice(first, first + len(record["loglik"]))
            for name in sorted(set(self._variables(cell)) - {"seed"}, key=lambda name: name == "status"):
                array = self._array(cell, name)
                if is_by_time(name):
                    array[row, times] = record.get(name, array.fill_value)
                elif is_last:
                    array[row] = record.get(name, array.fill_value)

    def count_numbers(self, cell: Cell, seed: int, times: int) -> int:
        """Those that are not NaN in the first so many times of a run."""
        (row,), count = self._rows(cell, np.array([seed])), 0
        for name in filter(is_by_time, set(self._variables(cell) if row >= 0 else ()) - {"seed"}):
            array = self._array(cell, name)
            for first in range(0, times, array.chunks[1]):
                values = array[row, first : min(first + array.chunks[1], times)]
                count += int(np.count_nonzero(values == values))
        return count

    def _add_variables(self, cell: Cell, names: Collection[str]) -> None:
        if cell.name not in self._nodes:
            raise InputError(f"store={self.path} was removed or replaced during the sweep")
        (count,) = self._nodes[f"{cell.name}/seed"]["shape"]
        for name in names:
            if f"{cell.name}/{name}" not in self._nodes:
                create_variable(self._store, cell, name, count)
                self._adopt(f"{cell.name}/{name}")
                self._blank(cell, name, np.flatnonzero(self._finished(cell)))

    def _fill(self, cell: Cell, seeds: Array, results: Mapping[str, Array]) -> None:
        """Data first and status last, so that a run is marked done only when it is whole."""
        rows = self._rows(cell, seeds)
        # Another sweep may have finished some of these meanwhile: leave its results be.
        wanted = np.flatnonzero(~np.isin(self._array(cell, "status").oindex[rows], (DONE, DIVERGED)))
        wanted = wanted[np.argsort(rows[wanted])]
        if not len(wanted):
            return
        rows = rows[wanted]
        where = slice(int(rows[0]), int(rows[-1]) + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
        for name in set(self._variables(cell)) - {*results, "seed"}:
            self._blank(cell, name, rows)
        for name in sorted(results, key=lambda name: name == "status"):
            self._array(cell, name).oindex[where] = results[name][wanted]
