"""Numbers that stand for a missing value, such as −99.99."""

import re
from typing import Any

import numpy as np

from models.numerics.arrays import Array
from pipeline.data.cells import is_number, parse
from pipeline.data.options import listed

_LIMITS = (999.25, 32767, 32768, 65535, 2**31 - 1, 2**31)  # of well logs, and of 16-bit and 32-bit integers
_SOMETIMES = (0, -1, -9, -9.9, 9.99, 99, 99.9, 99.99, 255)  # these are also common as measurements
_HUGE = 1e20  # the fill value of climate models' files; others are powers of ten or the largest floats
_ENDS = 3  # distinct values at each end of the range that may be markers


def _is_like(values: Array, marker: float) -> Array:
    """A file of 32-bit floats holds −99.99 only roughly."""
    with np.errstate(over="ignore"):
        return (values == marker) | (values == float(np.float32(marker)))


def without_given(values: Array, missing: Any) -> Array:
    """With NaN for the numbers among `data.missing`."""
    for marker in filter(is_number, listed(missing)):
        number = parse(marker, "point") or parse(marker, "comma") if isinstance(marker, str) else marker
        values = values if number is None else np.where(_is_like(values, number), np.nan, values)
    return values


def is_usual_marker(value: float) -> bool:
    digits = f"{abs(value):.7g}" if abs(value) < 1e7 else f"{abs(value):.0f}"
    is_huge = abs(value) >= 0.99 * _HUGE and bool(
        re.match(r"1e|9\.9[69]|3\.4028|1\.7977", f"{abs(value):.5g}")
    )
    is_run = bool(re.fullmatch(r"9{2,}|8{4,}|7{4,}", digits.replace(".", "")))
    return (is_run and (value >= 999 or value <= -9.98)) or abs(value) in _LIMITS or is_huge


def likely_markers(column: Array) -> dict[float, bool]:
    """The values that look like markers and lie far from the others, and whether each is beyond doubt.

    How far is far was chosen by hand, so that 999 among values near 950 is a measurement.
    """
    seen = column[~np.isnan(column)]
    distinct = np.unique(seen)
    ends = np.unique(np.concatenate([distinct[:_ENDS], distinct[-_ENDS:]])).tolist()
    usual = [value for value in ends if is_usual_marker(value)]
    rest, inner = seen[~np.isin(seen, usual)], seen[~np.isin(seen, ends)]
    # A marker of the file's own, such as −888, must not hide a usual one.
    floor = min(inner.min() - 10 * np.ptp(inner), -99.0) if usual and len(inner) >= 10 else -np.inf
    found = {value: False for value in ends if value < floor and value not in usual and not value % 1}
    rest = rest[~np.isin(rest, list(found))]
    for value in ends:
        others = rest[rest != value]
        if value in usual and not len(others):
            found[value] = False
        if not len(others) or not (value in usual or float(f"{value:.7g}") in _SOMETIMES):
            continue
        low, high = float(others.min()), float(others.max())
        gap, spread = max(low - value, value - high), high - low
        if value not in usual:
            if len(others) >= 10 and (gap > 3 * spread > 0 or (value < 0 <= low and not (others % 1).any())):
                found[value] = False
        elif (value < 0 <= low or gap > spread / 4) and gap > 0.1 * abs(value):
            is_far = gap > 3 * spread or (value <= -99 and (low >= 0 or gap > spread / 2))
            found[value] = is_far and len(others) > 1 and abs(value) >= 99
    return found


def without_likely(values: Array, names: list[str], removes: bool) -> tuple[Array, list[str]]:
    """Values (time, column) with a caution for each likely marker. It `removes` those beyond doubt."""
    values, uses = values.copy(), dict[tuple[float, bool], list[tuple[str, int]]]()
    for column, name in zip(values.T, names, strict=True):
        for marker, is_sure in likely_markers(column).items():
            uses.setdefault((marker, is_sure and removes), []).append((name, int((column == marker).sum())))
            if is_sure and removes:
                column[column == marker] = np.nan
    cautions = []
    for (marker, is_removed), places in uses.items():
        where = ", ".join(name for name, _ in places[:5]) + ", …" * (len(places) > 5)
        found = f"{marker:.7g} is far from the other values of {where} ({sum(n for _, n in places)} time(s))"
        cautions.append(
            f"{found}, and is taken as a marker of a missing value; data.missing=[] keeps it as a measurement"
            if is_removed
            else f"{found}, and is used as a measurement. If it marks a missing value, give "
            f"data.missing={marker:.7g}, or NaN in Python"
        )
    return values, cautions
