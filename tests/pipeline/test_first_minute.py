"""Quick commands, figures that are kept, and the tables that say which method is best."""

import re
from pathlib import Path

import pandas as pd
import pytest

from pipeline import run
from pipeline.config.folders import GROUPS, Folders
from pipeline.report.figures import rendered
from pipeline.report.style import Frame
from pipeline.scoring.comparisons import leaders
from pipeline.scoring.naming import method_names
from pipeline.store.reader import open_leaves

NAMES = [f"{group}={name}" for group in GROUPS for name in Folders().options(group)]


@pytest.mark.parametrize("words", [["list"], ["describe", *NAMES]])
def test_the_quick_answers_equal_those_from_the_code(words, capsys):
    run.main(words)
    quick = capsys.readouterr().out
    run.main([*words, "--config-dir", "."])
    assert quick.split() == capsys.readouterr().out.split()


def test_list_and_describe_import_nothing_heavy(spawn, h):
    code = "from pipeline.run import main; main(['list']); main(['describe', 'bsdef']); import sys"
    assert h.finish(spawn("-c", f"{code}; print(sys.modules.keys() & {{'numpy', 'hydra'}})")).endswith(
        "set()\n"
    )


def test_short_work_starts_no_cluster(capsys, h):
    assert run.main(["model=linear", "method=kalman", "seeds=2", "report=false", "store=s.zarr"]) == 0
    assert "Dashboard" not in capsys.readouterr().err
    assert h.done() == 2


@pytest.mark.slow
def test_the_best_are_bold_and_figures_are_drawn_only_when_they_change(cli):
    line = "model=linear dim=2 model.steps=20 method=kalman,ekf,climatology method.spin_up=20 report=true"
    assert cli(line, "seeds=15").code == 0
    rows = [row for row in Path("s.report/linear_table.tex").read_text().splitlines() if r"\textbf" in row]
    assert [re.search(r"& (\w+) &", row)[1] for row in rows] == ["kalman", "ekf"]
    figure, page = Path("s.report/linear_error.pdf"), Path("s.report/index.html").read_text()
    drawn = figure.stat().st_ino, figure.stat().st_mtime_ns
    assert cli(line, "seeds=15").code == 0
    assert (figure.stat().st_ino, figure.stat().st_mtime_ns) == drawn
    assert Path("s.report/index.html").read_text() == page
    assert cli(line, "seeds=15", "burn_in=1").code == 0
    assert figure.stat().st_mtime_ns > drawn[1]


def test_a_scorecard_gives_each_method_the_same_model_runs(h, capsys):
    h.write(
        "twice.py",
        """
        def step(model, belief, observation, rng):
            model.advance(belief.points, observation.start, observation.time, rng)
            return model.advance(belief.points, observation.start, observation.time, rng)
        """,
    )
    line = "scorecard experiment=sakov2012,bocquet2010 method=etkf,twice.py budget=40 seeds=5 model.steps=60 burn_in=1"
    assert run.main([*line.split(), "cluster=serial", "store=s.zarr"]) == 0, capsys.readouterr().err
    card = pd.read_csv("s.scorecard.csv")
    assert card.runs.tolist() == [40] * 4
    assert card.best.tolist() == [True, False] * 2


@pytest.mark.slow
def test_figures_fit_a_journals_columns_and_embed_their_fonts(cli):
    assert cli("model=linear dim=2 model.steps=10 method=kalman,etkf seeds=2 report=true").code == 0
    files = [path.read_bytes() for path in Path("s.report").glob("*.pdf")]
    widths = {float(re.search(rb"/MediaBox \[ 0 0 (\S+)", file)[1]) / 72 for file in files}
    assert {round(width, 2) for width in widths} == {3.5, 7.2}
    assert all(b"/FontFile2" in file and b"/Type3" not in file for file in files)


def test_helpers_render_the_same_bytes_as_one_process():
    def figure(height):
        frame = Frame(1)
        frame.axes[0].plot([0, height])
        return frame.figure

    assert rendered([figure(1), figure(2)]) == [*rendered([figure(1)]), *rendered([figure(2)])]


def test_a_filter_that_loses_its_runs_is_no_tie_for_the_best(cli):
    assert cli("dim=10 method=bsdef,apf,enkf seeds=6").code == 0
    assert {leaf.method for leaf in leaders(open_leaves("s.zarr"))} == {"bsdef", "enkf"}


@pytest.mark.parametrize("swept", ["budget=300,600", "guide=true,false"])
def test_cells_are_named_by_the_swept_setting_and_not_by_the_samples_that_follow_it(cli, swept):
    assert cli(f"dim=10 model.steps=2 method=bsdef method.{swept} seeds=1").code == 0
    key, values = swept.split("=")
    names = method_names(open_leaves("s.zarr")).values()
    assert set(names) == {f"bsdef {key}={value}" for value in values.split(",")}
