"""Write the manual's tables of scores, and the README's figure: python docs/tables.py

A table stands between `<!-- table: KIND NAME -->` and `<!-- end -->`. It comes from the recorded leaderboard, or from
the file NAME.csv that a benchmark has saved. A test fails if a page has another one.
"""

import csv
import re
from pathlib import Path

import pipeline
from pipeline.report.race_plots import plot_profile
from pipeline.report.tables import number, with_interval
from pipeline.suites.definitions import TRACKS, rows_of
from pipeline.suites.ranking import LOST, best_of, entries_at, is_lost, ranking, ratios_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TABLE = re.compile(r"(?s)(<!-- table: (\w+) (\w+) -->\n).*?(<!-- end -->)")
LEADERS = 4


def of_tracks(suite):
    entries = pipeline.leaderboard()
    return [entries[(entries.suite == suite) & (entries.track == track)] for track in TRACKS]


def ratios(suite):
    """By track."""
    tracks, rows = of_tracks(suite), rows_of(suite)
    return {track: ratios_of(entries, rows) for track, entries in zip(TRACKS, tracks, strict=True)}, len(rows)


def ranking_lines(suite):
    by_track, count = ratios(suite)
    default, tuned = (ranking(each).set_index("method") for each in by_track.values())
    yield [f"On {count} rows", "Tuned [95%]", "Rows lost", "Default [95%]", "Rows lost"]
    for method in tuned.index:
        line = [f"`{method}`"]
        for place in (tuned.loc[method], default.loc[method]):
            line += [with_interval(*place[["aggregate", "low", "high"]]), f"{place['lost']:.0f}"]
        yield line


def leaders_lines(suite):
    return list(ranking_lines(suite))[: 1 + LEADERS]


def rows_lines(suite):
    yield ["Problem", "Budget", "`bsdef`", "Its spread / error", "Best rival", "Ratio", "Published"]
    recorded = pipeline.leaderboard().query("suite == @suite")
    for row in rows_of(suite):
        entries = entries_at(recorded, row).sort_values("track", ascending=False)  # tuned wins a tie
        rivals = entries[entries.method != "bsdef"]
        own = next(entries[entries.method == "bsdef"].itertuples(), None)
        best, is_kept = best_of(rivals), own is not None and not is_lost(own)
        yield [
            f"`{row.problem}`" + " ★" * (row in rows_of("quick")),
            str(row.budget),
            number(own.score) if is_kept else "lost" if own else "–",
            f"{own.spread_over_error:.2f}" if is_kept else "–",
            f"{number(best.score)} `{best.method}`" + " †" * (best.track == "default") if best else "–",
            f"{own.score / best.score:.2f}" if is_kept and best else "–",
            f"{row.published[0]:g}" if row.published else "",
        ]


def saved_lines(name):
    return csv.reader((ROOT / f"benchmarks/saved/{name}.csv").read_text(encoding="utf-8").splitlines())


def filled(match):
    kinds = {"ranking": ranking_lines, "leaders": leaders_lines, "rows": rows_lines, "saved": saved_lines}
    header, *lines = kinds[match[2]](match[3])
    rule = ["---:" if re.match(r"[-\d–]", cell) else "---" for cell in lines[-1]]
    table = "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *lines))
    return f"{match[1]}\n{table}\n{match[4]}"


def written(page):
    return TABLE.sub(filled, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(written(page), encoding="utf-8")
    measured = {
        track: {method: each[0] for method, each in by_method.items()}
        for track, by_method in ratios("core")[0].items()
    }
    plot_profile(measured, set(), LOST).savefig(ROOT / "docs/figures/profile.png", dpi=130)
