"""Write the manual's tables from the recorded leaderboard: python docs/tables.py

A table stands between `<!-- table: KIND SUITE -->` and `<!-- end -->`. A test fails if a page has another one.
"""

import re
from pathlib import Path

import pipeline
from pipeline.report.tables import number, with_interval
from pipeline.suites.definitions import TRACKS, rows_of
from pipeline.suites.ranking import best_of, complete_rows, entries_at, is_lost, ranking, ratios_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TABLE = re.compile(r"(?s)(<!-- table: (\w+) (\w+) -->\n).*?(<!-- end -->)")


def of_tracks(suite):
    entries = pipeline.leaderboard()
    return [entries[(entries.suite == suite) & (entries.track == track)] for track in TRACKS]


def ranking_lines(suite):
    default, tuned = (
        ranking(ratios_of(entries, complete_rows(entries, rows_of(suite)))).set_index("method")
        for entries in of_tracks(suite)
    )
    yield ["Method", "Tuned [95%]", "Rows that count as 4", "Default [95%]", "Rows that count as 4"]
    for method in tuned.index:
        line = [f"`{method}`"]
        for place in (tuned.loc[method], default.loc[method]):
            line += [with_interval(*place[["aggregate", "low", "high"]]), f"{place['lost']:.0f}"]
        yield line


def rows_lines(suite):
    yield ["Problem", "Budget", "Best by default", "`bsdef`", "Best tuned", "`bsdef` tuned", "Published"]
    tracks = of_tracks(suite)
    for row in rows_of(suite):
        line = [f"`{row.problem}`" + " ★" * (row in rows_of("quick")), str(row.budget)]
        for entries in tracks:
            line += best_and_bsdef(entries_at(entries, row)) if complete_rows(entries, [row]) else ["–", "–"]
        yield [*line, f"{row.published[0]:g}" if row.published else ""]


def best_and_bsdef(entries):
    best, (bsdef,) = best_of(entries), entries[entries.method == "bsdef"].itertuples()
    of_bsdef = number(bsdef.score)
    if is_lost(bsdef):
        of_bsdef = "refused" if bsdef.note.startswith("refused") else "lost"
    return [f"{number(best.score)} `{best.method}`" if best else "all lost", of_bsdef]


def filled(match):
    header, *lines = {"ranking": ranking_lines, "rows": rows_lines}[match[2]](match[3])
    rule = ["---", *["---:"] * (len(header) - 1)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *lines))
    return f"{match[1]}\n{table}\n{match[4]}"


def written(page):
    return TABLE.sub(filled, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(written(page), encoding="utf-8")
