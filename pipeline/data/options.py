"""The `data.KEY` settings."""

from dataclasses import dataclass
from typing import Any, Literal

from models.arguments.settings import Positive

MOST_BYTES = 100 * 2**20
MOST_VALUES = 20_000_000


@dataclass(frozen=True)
class ReadOptions:
    """Columns are given by name, singly or as a list. docs/own-data.md describes each setting."""

    time: Any = None
    channels: Any = None
    truth: Any = None
    inputs: Any = None
    group: Any = None
    missing: Any = None
    station: Any = None
    dims: Any = None
    time_unit: str | None = None
    date_format: str | None = None
    dayfirst: bool | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    holdout: Any = None
    reject: Positive | None = None


def listed(value: Any) -> list[Any]:
    """A setting that may be given singly or as a list."""
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
