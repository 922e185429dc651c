"""What became of the reports of a data file: their counts, and their innovations by variable and by station.

An innovation d is a report less the forecast's prediction of it, and a residual a is the report less the analysis's.
If the filter's gain is right, the mean of a·d is the variance of the reports' noise (Desroziers and others, 2005).
"""

import numpy as np
import pandas as pd

from pipeline.cells.record import DONE
from pipeline.report.formats import Table
from pipeline.report.sections import Section
from pipeline.report.tables import number
from pipeline.scoring.naming import method_names, problem_name
from pipeline.store.reader import Leaf

_LEFT_OUT = ("flagged", "without a place or time", "outside", "copies", "held out")
_MOST_STATIONS = 15  # of each method on the page; the CSV file has all
_STATISTICS = {"bias": "bias", "spread": "spread", "assumed": "assumed noise", "estimated": "estimated noise"}


def observation_tables(section: Section) -> list[Table]:
    """From the first finished run of each cell."""
    leaves = [
        leaf
        for leaf in section.leaves
        if "report_innovation" in leaf.dataset
        and "report_counts" in leaf.notes
        and (leaf.status == DONE).any()
    ]
    if section.is_smoothed or not leaves:
        return []
    names = method_names(section.leaves)
    if len({leaf.problem for leaf in leaves}) > 1:
        names = {leaf: f"{names[leaf]} ({problem_name(leaf, leaves)})" for leaf in leaves}
    used = {leaf: _used_reports(leaf).assign(method=names[leaf]) for leaf in leaves}
    every = pd.concat(used.values())
    return [_counts_table(used, names), _variables_table(every), _stations_table(every)]


def _used_reports(leaf: Leaf) -> pd.DataFrame:
    keys = [
        "report_innovation",
        "report_residual",
        "report_std",
        "report_variable",
        "report_station",
        "report_place",
    ]
    run = leaf.only(leaf.seeds[leaf.status == DONE][:1]).dataset[keys].isel(seed=0)
    is_used = run["report_std"].notnull().to_numpy()
    innovation, residual, std, variables, stations, places = (run[key].to_numpy()[is_used] for key in keys)
    assert leaf.layout is not None
    distinct, firsts, inverse = np.unique(stations.astype(int), return_index=True, return_inverse=True)
    if "stations" in leaf.notes:
        labels = np.array(leaf.notes["stations"])[distinct]
    else:
        labels = np.array([leaf.layout.in_words(place) for place in places[firsts]])
    return pd.DataFrame(
        {
            "variable": np.array(list(leaf.layout.variables))[variables.astype(int)],
            "station": labels[inverse],
            "innovation": innovation,
            "product": innovation * residual,
            "variance": std**2,
        }
    )


def _counts_table(used: dict[Leaf, pd.DataFrame], names: dict[Leaf, str]) -> Table:
    records = []
    for leaf, reports in used.items():
        counts = leaf.notes["report_counts"]
        left_out = [counts[cause] for cause in _LEFT_OUT]
        rejected = counts["read"] - sum(left_out) - len(reports)
        records.append((names[leaf], counts["read"], *left_out, rejected, len(reports)))
    data = pd.DataFrame(records, columns=["method", "read", *_LEFT_OUT, "rejected", "used"])
    rows = [[str(name), *(f"{count:,}" for count in counts)] for name, *counts in records]
    notes = [
        "A report on land counts as outside. Rejected ones lay too far from their prediction, by data.reject."
    ]
    return Table("reports", "What became of the reports", list(data.columns), rows, 1, data, notes)


def _statistics(reports: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    groups = reports.groupby(keys, sort=False)
    products = groups["product"].mean()
    columns = {
        "reports": groups.size(),
        "bias": groups["innovation"].mean(),
        "spread": groups["innovation"].std(),
        "assumed": np.sqrt(groups["variance"].mean()),
        "estimated": np.sqrt(products.where(products > 0)),
    }
    return pd.DataFrame(columns).reset_index()


def _table(name: str, caption: str, data: pd.DataFrame, shown: pd.DataFrame, notes: list[str]) -> Table:
    labels = list(data.columns).index("reports")
    rows = [
        [*record[:labels], f"{record[labels]:,}", *map(number, record[labels + 1 :])]
        for record in shown.itertuples(index=False)
    ]
    return Table(
        name, caption, [_STATISTICS.get(key, key) for key in data.columns], rows, labels, data, notes
    )


def _variables_table(reports: pd.DataFrame) -> Table:
    data = _statistics(reports, ["method", "variable"])
    notes = [
        "The bias and the spread are the mean and the standard deviation of the reports less their forecasts.",
        "The noises are standard deviations. The estimate is that of Desroziers and others (2005).",
    ]
    return _table("innovations", "The innovations of each variable", data, data, notes)


def _stations_table(reports: pd.DataFrame) -> Table:
    data = _statistics(reports, ["method", "variable", "station"])
    evidence = data["bias"].abs() * np.sqrt(data["reports"]) / np.fmax(data["spread"], data["assumed"])
    data = data.loc[evidence.sort_values(ascending=False, kind="stable").index].sort_values(
        "method", kind="stable"
    )
    notes = [f"For each method, the {_MOST_STATIONS} stations whose bias is clearest. The CSV file has all."]
    return _table(
        "stations",
        "The innovations of each station",
        data,
        data.groupby("method").head(_MOST_STATIONS),
        notes,
    )
