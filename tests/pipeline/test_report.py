import csv
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from pipeline.report.__main__ import main as report
from pipeline.report.calibration_plots import rank_counts
from pipeline.report.findings import finding_of
from pipeline.report.formats import Table, as_csv, as_markdown, latex
from pipeline.report.sections import sections_of
from pipeline.store.reader import open_leaves

NASTY = "=<b>50%_&$x^2$#{a}~|\\é日[1]"


def tags_and_text(path):
    parser, tags, text = HTMLParser(), [], []
    parser.handle_starttag = lambda tag, attrs: tags.append((tag, dict(attrs)))
    parser.handle_data = text.append
    parser.feed(Path(path).read_text(encoding="utf-8"))
    return tags, "".join(text)


def compile_latex(folder):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    inputs = "\n\n".join(rf"\input{{{path.name}}}" for path in sorted(Path(folder).glob("*.tex")))
    Path(folder, "paper.ltx").write_text(
        rf"\documentclass{{article}}\begin{{document}}{inputs}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.ltx"], cwd=folder, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-1500:]


@pytest.mark.slow
def test_the_papers_figures_and_table(cli):
    assert cli("experiment=paper seeds=3 dim=10 report=true").code == 0
    expected = ["synthetic_path", "synthetic_kernels", "synthetic_estimates", "synthetic_error"]
    expected += ["lennard_jones_estimates", "lorenz96_linear_estimates", "lorenz96_cubic_estimates"]
    for name in [*expected, "lorenz96_cubic_error", "lorenz96_cubic_cost"]:
        assert Path(f"s.report/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"s.report/{name}.pdf").read_bytes().startswith(b"%PDF")
    table = pd.read_csv("s.report/lorenz96_cubic_table.csv")
    assert table.published.tolist() == [3.92, 3.92, 7.79, 21.21]
    tags, text = tags_and_text("s.report/index.html")
    assert all(attrs["src"].startswith("data:") for _, attrs in tags if "src" in attrs)
    assert "the lowest whose truth jumps by over 0.2" in text
    assert "unfinished" not in text.replace(".unfinished", "")
    compile_latex("s.report")


def test_users_names_stay_text(cli, h):
    h.write(f"{NASTY}.py", "def step(model, belief, observation, rng, tag='a'):\n    return belief\n")
    line = "model=linear dim=1 model.steps=3 method=file,kalman seeds=2 report=true method.tag=a,'<i>$'"
    assert cli(line, f"method.path={NASTY}.py").code == 0
    tags, text = tags_and_text("s.report/index.html")
    assert NASTY in text
    assert not {"b", "i"} & {tag for tag, _ in tags}
    assert pd.read_csv("s.report/linear_table.csv").method[0] == f"'{NASTY}"
    compile_latex("s.report")


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r"), min_size=1))
def test_any_text_keeps_a_tables_shape(name):
    lines = as_markdown(Table("t", "c", ["a", "b"], [[name, "1"]], 1, pd.DataFrame())).split("\n")
    assert re.sub(r"\\.", "", lines[4]).count("|") == 3
    assert latex(name).isascii()
    assert not re.search(r"[%&#]", re.sub(r"\\[%&#]", "", latex(name)))
    cell, number = list(csv.reader(as_csv(["a", "b"], [[name, -1.5]]).splitlines(keepends=True)))[-1][-2:]
    assert (cell[:1] not in tuple("=+-@"), number) == (True, "-1.5")


def test_an_unfinished_store_says_so_and_old_files_go(cli, h, capsys):
    h.write("broken.py", "def step(model, belief, observation, rng):\n    raise KeyError('<oops>')\n")
    assert cli("model=linear dim=1 model.steps=3 method=broken.py,kalman seeds=2").code == 1
    assert report(["s.zarr"]) == 0
    assert "2 failed" in capsys.readouterr().out
    text = tags_and_text("s.report/index.html")[1]
    assert "This store is unfinished" in text
    assert "KeyError: '<oops>'" in text
    Path("s.report/mine.txt").write_text("keep")
    shutil.rmtree("s.zarr")
    assert report(["s.zarr"]) == 2
    assert cli("model=synthetic method=broken.py seeds=1 report=true").code == 1
    assert sorted(path.name for path in Path("s.report").glob("[lm]*")) == ["mine.txt"]


def test_a_method_keeps_its_look_and_lost_runs_are_in_the_legend(cli):
    cli("dim=10,12 model.steps=20 method=apf,enkf method.samples=30 seeds=3")
    sweep = pipeline.load("s.zarr")
    both, alone = pipeline.plot_error(sweep), pipeline.plot_error(sweep.sel({"method": "enkf"}))
    looks = [
        [(line.get_color(), line.get_marker()) for line in figure.axes[0].lines] for figure in (both, alone)
    ]
    assert looks[0][1] == looks[1][0] != looks[0][0]
    for figure in (both, pipeline.plot_cost(sweep), pipeline.plot_sweep(sweep, "dim")):
        assert re.fullmatch(r"APF(, N = 30)? \(\d/6 lost.*\)", figure.legends[0].get_texts()[0].get_text())


def test_a_section_leads_with_its_finding_and_its_command_reproduces_it(cli, h):
    line = "dim=16 obs=identity model.steps=12 method=etkf,climatology method.samples=30 method.spin_up=20 seeds=5"
    assert cli(line, "report=true").code == 0
    tags, text = tags_and_text("s.report/index.html")
    order = [tag for tag, _ in tags]
    assert order.index("figure") < order.index("table")
    rmse = pipeline.scores("s.zarr").accumulated_rmse[0]
    assert f"ETKF has the lowest accumulated RMSE, {rmse:.3g}, and Climatology follows" in text
    assert all(
        part in text for part in ("outside the noise", "Lorenz-96", "Bishop, Etherton", "Lorenz (1996)")
    )
    for name in ("ranks", "spread", "fields"):
        assert Path(f"s.report/lorenz96_{name}.pdf").exists()
    command = re.search(r"filterbench (dim=.*)", text)[1]
    assert cli(command, "store=again.zarr").code == 0
    h.assert_same_bits("s.zarr", "again.zarr")


def test_panels_share_their_scale_and_an_outlier_leaves_it(cli, h):
    h.write("wild.py", "def step(model, belief, observation, rng):\n    return 0 * belief.points + 1e6\n")
    cli("model=linear dim=1,2 model.steps=8 method=kalman,etkf,wild.py method.samples=20 seeds=5")
    for figure in (pipeline.plot_error("s.zarr"), pipeline.plot_cost("s.zarr")):
        assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim()
        assert figure.axes[0].get_ylim()[1] < 100
        assert figure.legends[0].get_texts()[-1].get_text() == "off the scale"
    panel = pipeline.plot_error("s.zarr").axes[0]
    assert len({line.get_linewidth() for line in panel.lines if line.get_linestyle() != "None"}) == 1
    assert len(panel.collections) == 3


def test_rank_histograms_are_flat_for_a_calibrated_filter_and_u_shaped_for_a_confident_one(cli):
    cli(
        "model=linear dim=4 model.steps=200 method=kalman,etkf method.samples=200 method.inflation=1,0.7 seeds=6"
    )
    exact, ensemble, confident = map(rank_counts, open_leaves("s.zarr"))
    assert [*exact, *ensemble] == pytest.approx([0.1] * 20, abs=0.025)
    assert min(confident[0], confident[-1]) > 2 * confident[5]


def finding(cli, h, *lines):
    """After these sweeps of a decay, on a file with two groups."""
    h.write(
        "decay.py",
        """
        import models
        def build(rate=0.3):
            return models.sde(lambda x: -rate * x, 1.0, obs_std=0.3, dt=0.5, dim=1, integrator="exact")
        """,
    )
    y = models.sde(lambda x: -x, 1.0, obs_std=0.3, dt=0.5, dim=1, steps=80).simulate(0).observations[:, 0]
    pd.DataFrame({"ship": ["A"] * 40 + ["B"] * 40, "y": y}).to_csv("y.csv", index=False)
    for line in lines:
        assert cli(f"model=decay.py data=y.csv method=ukf {line}").code == 0
    (section,) = sections_of(open_leaves("s.zarr"))
    return finding_of(section)


def test_an_estimated_parameter_is_not_shown_at_its_default(cli, h):
    text = finding(
        cli, h, "model.rate=0.05,9", "fit.rate=[0.01,9] fitting.starts=1", "unknown.rate=[0.3,0.01]"
    )
    assert "UKF with rate fitted." in text
    (panel,) = pipeline.plot_sweep("s.zarr", "model.rate").axes
    assert [bars[0].get_xdata().tolist() for bars in panel.containers] == [[0.05, 9]]
    assert pipeline.load("s.zarr").loglik.notnull().any("time").sum() == 4


def test_likelihoods_over_different_times_are_not_ranked_together(cli, h):
    text = finding(cli, h, "model.rate=1,9", "model.rate=0.01 burn_in=30")
    assert "with rate=1. This leaves out 1 setting" in text


def test_the_finding_adds_up_the_groups(cli, h):
    text = finding(cli, h, "data.group=ship model.rate=0.05,1")
    total = pipeline.scores("s.zarr").groupby("model.rate").loglik.sum()[1]
    assert f"over all 2 groups, {total:.2f}, is that of UKF with rate=1." in text
