"""A table's reports, checked against the layout. A row of the table may hold several, or none."""

from dataclasses import dataclass, replace

import numpy as np

from models import InputError
from models.fields.layout import Layout
from models.fields.reports import Sites, checked_sites, variable_numbers
from models.numerics.arrays import Array
from pipeline.data.cells import to_numbers
from pipeline.data.options import ReadOptions
from pipeline.data.reports.names import STATIONS, found, spellings, std_cautions, value_names
from pipeline.data.roles import Roles, roles_of
from pipeline.data.tables.table import Table
from pipeline.data.values import values_of


@dataclass(frozen=True, eq=False)
class Rows:
    """For each report: its row of the table, its value and its site. And its station's name, if that is needed."""

    rows: Array
    values: Array
    sites: Sites
    stations: Array | None
    roles: Roles
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


def rows_of(table: Table, options: ReadOptions, layout: Layout, is_file: bool) -> Rows:
    for key in ("group", "truth", "inputs", "dims"):
        if getattr(options, key) is not None:
            raise InputError(f"{table.source}: data.{key} does not go with reports")
    titles, source = table.titles, table.source
    valued = value_names(titles, source, layout, options)
    wanted = {axis: found(titles, source, *spellings(axis)) for axis in layout.names}
    wanted.update({key: found(titles, source, key) for key in ("std", *(f"{name}_std" for name in valued))})
    numeric = {key: name for key, name in wanted.items() if name}
    roles = roles_of(table, replace(options, channels=[*valued, *numeric.values()]))
    read = values_of(table, replace(roles, channels=list(map(titles.index, valued))), options, is_file)
    columns = {
        key: to_numbers(table.columns[titles.index(name)], name, roles.decimal_mark, table.place)
        for key, name in numeric.items()
    }

    rows, which = np.nonzero(~np.isnan(read.channels))
    columns = {key: column[rows] for key, column in columns.items()}
    for index, name in enumerate(valued):
        if f"{name}_std" in columns:
            columns["std"] = np.where(which == index, columns[f"{name}_std"], columns.get("std", np.nan))

    def where(report: int) -> str:
        return table.place(rows[report]) if len(rows) else source

    kind = found(titles, source, "variable")
    if kind:
        names = table.labels("variable", [titles.index(kind)])[rows]
    elif len(valued) > 1 or found(list(layout.variables), source, valued[0]):
        names = np.array([found(list(layout.variables), source, name) or name for name in valued])[which]
    else:
        names = None
    sites = checked_sites(layout, columns, variable_numbers(layout, names, len(rows), where), where)

    station = _station_column(table, options)
    stations = table.labels("station", station)[rows] if station and options.holdout is not None else None
    used = {*valued, *numeric.values(), kind, *(titles[index] for index in roles.time + station)}
    unused = [name for name in titles if name not in used]
    notes = [f"these columns are left out: {', '.join(unused)}"] if unused else []
    remarks = (*table.notes, *roles.notes, *notes), (*table.cautions, *read.cautions, *std_cautions(unused))
    return Rows(rows, read.channels[rows, which], sites, stations, roles, *remarks)


def _station_column(table: Table, options: ReadOptions) -> list[int]:
    return table.find("station", options.station or found(table.titles, table.source, *STATIONS))
