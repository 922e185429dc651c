"""How much of a run's fields is kept."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from models.arguments.settings import Count, check
from models.numerics.arrays import Array
from pipeline.cells.record import Record, dimensions


def is_field(name: str) -> bool:
    """Whether the variable grows as the state's size times the run's length."""
    return "state" in dimensions(name)


class Storage(NamedTuple):
    keep_every: int = 1
    single_precision: bool = False

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Storage":
        """None stands for the default."""
        every = check("keep_every", Count | None, given.get("keep_every"))
        return cls(every or 1, bool(check("single_precision", bool | None, given.get("single_precision"))))

    def describe(self) -> dict[str, int]:
        """The settings that differ from the defaults."""
        return {key: value for key, value in self._asdict().items() if value != self._field_defaults[key]}

    def dtype_of(self, name: str) -> str:
        return "float32" if self.single_precision and is_field(name) else "float64"

    def is_kept(self, first: int, count: int, total: int) -> Array:
        """For `count` times from number `first` on. The last of all the times is always kept."""
        numbers = first + 1 + np.arange(count)
        return (numbers % self.keep_every == 0) | (numbers == total)

    def thinned(self, record: Record, first: int, total: int) -> Record:
        """With NaN in the fields of the times that are not kept."""
        if self == Storage():
            return record
        fields = {name: value.astype(self.dtype_of(name)) for name, value in record.items() if is_field(name)}
        for value in fields.values():
            value[~self.is_kept(first, len(value), total)] = np.nan
        return {**record, **fields}
