"""Quality flags: which values their makers have marked as bad."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.entries import is_missing, parse
from pipeline.data.options import ReadOptions, is_time_name, listed
from pipeline.data.table import Table

_QC = r"qc|qc[_ ](agg|flags?)|qartod[_ ]aggregate|quality([_ ](flags?|control|code))?"
_BAD_WORDS = re.compile(
    r"(?<!not_)(bad|fail|suspect|erron|invalid|missing|reject|doubt|question|no_?data|worst|low_quality|spike"
    r"|not_(usable|good|valid)|unusable|out(side)?_(of_)?(valid_)?range|non_?functional)",
    re.IGNORECASE,
)
_GOOD_WORDS = re.compile(
    r"good|pass|ok|valid|accept|best|unknown|not?_(evaluated|qc)|interpolated|estimated", re.I
)
# The scale that Argo, QARTOD, OceanSITES and WOCE share: 3 is suspect, 4 is bad, and 9 is missing.
_CODES, _BAD_CODES = range(10), (3, 4, 9)
_WITH_CODE = re.compile(r"[-+]\d{4,5},[0-9A-Z]")


def is_flag_of(flag: str, name: str, also: str = _QC) -> bool:
    """Whether one name, such as TEMP_QC, says that it judges the other. `also` is a pattern for further words."""
    words, name = rf"({_QC}|{also})( \(.*\))?", re.escape(name)
    return bool(
        re.fullmatch(f"{name}[_ .]{words}|{words}[_ .]{name}" if name else words, flag, re.IGNORECASE)
    )


def flag_columns(table: Table, name: str, also: str = _QC) -> list[int]:
    return [index for index, title in enumerate(table.titles) if is_flag_of(title, name, also)]


def flagged(table: Table, columns: Collection[int], options: ReadOptions) -> tuple[Array, list[str]]:
    """The rows that any of these columns marks as bad, and cautions. An empty flag marks nothing."""
    is_bad, cautions = np.zeros(len(table.lines), bool), []
    good = {_plain(flag) for flag in listed(options.good_flags)}
    for index in columns:
        name = table.titles[index]
        rows, distinct = pd.factorize(table.columns[index], use_na_sentinel=False)
        flags = list(map(_plain, distinct))
        if good:
            verdicts = [flag is not None and flag not in good for flag in flags]
        else:
            verdicts = [_is_bad(flag, name, table.source) for flag in flags]
        if not good and set(flags) - {None} == {0, 1}:
            cautions.append(
                f"{name} holds 0 and 1, and both are taken as good. If one is not, give data.good_flags"
            )
        is_marked = np.array(verdicts, bool)[rows]
        if is_marked.any():
            cautions.append(f"{name} flags {is_marked.sum()} row(s) as bad, and those values are left out")
        is_bad |= is_marked
    return is_bad, cautions


def without_flagged(table: Table, options: ReadOptions) -> Table:
    """With gaps in place of the bad values, and without their flags. A flag that a setting names is a column as any."""
    named = {
        str(name).casefold()
        for key in ("channels", "inputs", "truth", "group")
        for name in listed(getattr(options, key))
    }
    columns, used, cautions = list(table.columns), set(), []
    for index, name in enumerate(
        table.names if any(re.search(_QC, name, re.I) for name in table.names) else ()
    ):
        flags = [
            flag for flag in flag_columns(table, name) if name and table.names[flag].casefold() not in named
        ]
        if is_time_name(name):
            continue
        used.update(flags)
        if flags and (options.channels is None or name.casefold() in named or "[" in name):
            is_bad, found = flagged(table, flags, options)
            cautions += found
            columns[index] = np.where(is_bad, np.nan, columns[index])
    kept = [index for index in range(len(columns)) if index not in used]
    names, cautions = tuple(table.names[index] for index in kept), [*table.cautions, *cautions]
    return replace(
        table, names=names, columns=tuple(columns[index] for index in kept), cautions=tuple(cautions)
    )


def _plain(flag: Any) -> float | str | None:
    """As a number or a word. None if it is empty."""
    if isinstance(flag, bytes):
        flag = flag.decode("latin-1")
    if is_missing(flag) and str(flag).strip().lower() != "missing":
        return None
    text = str(flag).strip().lower()
    number = parse(text, "point")
    if number is None:
        return text.replace(" ", "_")
    return number


def _is_bad(flag: float | str | None, name: str, source: str) -> bool:
    if flag is None or flag in _CODES:
        return flag in _BAD_CODES
    if isinstance(flag, str) and (_BAD_WORDS.search(flag) or _GOOD_WORDS.search(flag)):
        return bool(_BAD_WORDS.search(flag))
    raise InputError(
        f"{source}: the quality flag {name} holds {flag!r}, whose meaning is unknown: list the flags of the values "
        "that may be used, as in data.good_flags=[0,1]"
    )


def by_meanings(values: Array, attrs: Mapping[str, Any]) -> Array:
    """A CF flag variable as the codes 1 and 4. It stays as it is if its `flag_meanings` name nothing bad."""
    meanings = str(attrs.get("flag_meanings", "")).split()
    bad = [index for index, meaning in enumerate(meanings) if _BAD_WORDS.search(meaning)]
    masks, codes = (_listed_codes(attrs.get(key)) for key in ("flag_masks", "flag_values"))
    if not bad or len(meanings) != max(len(masks), len(codes)):
        return values
    rows, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)

    def is_bad(flag: Any) -> bool:
        if flag is None or not masks:
            return any(flag == codes[index] for index in bad if codes)
        found = [int(flag) & int(masks[index]) for index in bad]
        if codes:
            return any(bits == codes[index] for bits, index in zip(found, bad, strict=True))
        return any(found)

    return np.where([is_bad(_plain(flag)) for flag in distinct], 4.0, 1.0)[rows].reshape(values.shape)


def _listed_codes(attribute: Any) -> list[Any]:
    if attribute is None:
        return []
    if isinstance(attribute, str):
        return list(map(_plain, re.split(r"[,\s]+", attribute.strip())))
    return list(map(_plain, np.ravel(attribute)))


def require_plain_numbers(table: Table, columns: Collection[int]) -> None:
    """NOAA's ISD writes +0120,1 for 12.0 degrees of good quality. With a decimal comma that would be 120.1."""
    for index in columns:
        if all(isinstance(cell, str) and _WITH_CODE.fullmatch(cell) for cell in table.columns[index][:100]):
            raise InputError(
                f"{table.place(0)}: {table.titles[index]} holds {table.columns[index][0]}, which looks like a scaled "
                "number and its quality flag, as in NOAA's ISD. Split it into two columns, and scale the number. "
                "If it has a decimal comma, give data.decimal=comma"
            )
