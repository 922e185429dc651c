"""Runs of different code are never mixed in silence, and cells can be listed, dropped, exported and read afar."""

import contextlib
import http.server
import os
import shutil
import threading
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import models
import pipeline
from pipeline import run
from pipeline.cells.revisions import REVISIONS
from pipeline.report.__main__ import main as report
from pipeline.runtime.pinning import ROOT
from pipeline.runtime.version import code

LINE = "model=linear dim=2 model.steps=10 method=enkf,kalman method.samples=20"


@pytest.fixture
def store(capsys):
    def call(*words, code=0):
        capsys.readouterr()
        assert run.main(["store", *words, "store=s.zarr"]) == code
        return "".join(capsys.readouterr())

    return call


@pytest.mark.slow
def test_a_new_revision_makes_a_new_cell_and_the_old_one_is_labelled(cli, monkeypatch, store):
    cli(LINE, "seeds=5")
    monkeypatch.setitem(REVISIONS["method"], "enkf", 2)
    assert pipeline.load("s.zarr").version.values.ravel().tolist() == ["older v1", "current"]
    assert "5 in s.zarr, 15 to compute" in cli(LINE, "seeds=10", "report=true").err
    table = pipeline.scores("s.zarr")
    assert table[["label", "runs"]].values.tolist() == [["enkf (older v1)", 5], ["kalman", 10], ["enkf", 10]]
    assert "enkf (older v1)" in Path("s.report/linear_table.md").read_text()
    sweep = pipeline.load("s.zarr")
    assert (sweep.status.sel(filter="enkf") == 1).sum("seed").squeeze().to_series().to_dict() == {
        "older v1": 5,
        "current": 10,
    }
    assert pipeline.scores(sweep).cell.tolist() == table.cell.tolist()
    assert set(sweep.code.values.ravel()) == {code(), ""}
    store("drop", "older")
    assert list(xr.open_datatree("s.zarr").children) == sorted(table.cell[1:])


@pytest.mark.slow
def test_an_edited_checkout_is_noticed_before_anything_is_reused(spawn, h, tmp_path):
    for name in ("models", "filters", "pipeline", "conf"):
        shutil.copytree(ROOT / name, tmp_path / "checkout" / name)

    def sweep(more, status=0):
        words = f"{LINE} cluster=serial report=false store=../s.zarr {more}".split()
        return h.finish(spawn("-m", "pipeline.run", *words, cwd="checkout"), status)

    def edit(name, old, new):
        text = Path("checkout", name).read_text()
        assert old in text
        Path("checkout", name).write_text(text.replace(old, new))

    sweep("seeds=2")
    edit("filters/ensemble/ensemble_filter.py", "forecast, analyse, inflate", "forecast and analyse")
    assert "gives the same results" in sweep("seeds=3")
    edit("filters/ensemble/ensemble_filter.py", "elif factor == 1:", "elif not (factor := 1.3):")
    before = Path("s.zarr/zarr.json").read_bytes()
    refusal = sweep("seeds=4", 2)
    assert ("linear_enkf" in refusal, "linear_kalman" in refusal, "recompute=true" in refusal) == (
        True,
        False,
        True,
    )
    assert Path("s.zarr/zarr.json").read_bytes() == before
    assert "0 in ../s.zarr, 8 to compute" in sweep("seeds=4 recompute=true")
    assert "Other code" not in sweep("seeds=4")
    table = pipeline.scores("s.zarr")
    assert table[["label", "runs"]].values.tolist() == [["enkf (older v1)", 3], ["kalman", 4], ["enkf", 4]]
    edit("models/problems/linear.py", "obs_std=obs_std", "obs_std=2 * obs_std")
    assert "another observation" in sweep("seeds=4", 2)
    assert "were kept although" in sweep("seeds=5 recompute=false")


def test_list_show_and_drop(cli, store, h):
    cli(LINE, "seeds=2", "method.inflation=1,1.5")
    names = pipeline.scores("s.zarr").cell.tolist()
    assert all(text in store("list") for text in (*names, "inflation=1.5", "2/2"))
    shown = yaml.safe_load(store("show", names[1][-10:-4]))
    assert (shown["config"]["method"]["inflation"], shown["made_by"]) == (1.5, {code(): 2})
    assert shown["command"] == [f"filterbench {LINE} seeds=2 method.inflation=1,1.5"]
    for words in (("drop", names[0], "nope"), ("drop", "../s.zarr/x"), ("drop", ""), ("drop",), ("tidy",)):
        store(*words, code=2)
    assert len(h.leaves()) == 3
    store("drop", names[0])
    shutil.rmtree(f"s.zarr/{names[1]}")
    store("drop", names[1])
    assert list(h.leaves()) == [names[2]]
    assert "2 in s.zarr, 4 to compute" in cli(LINE, "seeds=2", "method.inflation=1,1.5").err
    assert pipeline.scores("s.zarr").cell[0] == names[2]


def test_export(cli, store, h):
    Path("=d.csv").write_text("date,y\n2001-01-01,1\n2001-01-02,\n2001-01-04,0.5\n")
    cli(LINE, "seed=3,1")
    cli(
        "model=linear dim=1 model.dt=1 model.substeps=9 method=kalman data==d.csv fit.obs_std=[0.1,2] smooth=true"
    )
    store("export", "all.nc")
    store("export", "all.csv")
    frame, tree = pd.read_csv("all.csv"), xr.open_datatree("all.nc")
    for name, leaf in h.leaves().items():
        np.testing.assert_array_equal(tree[name].estimate, leaf.estimate.sortby("seed"))
        np.testing.assert_array_equal(tree[name].time, leaf.time)
        np.testing.assert_allclose(
            frame.query("cell == @name").estimate, leaf.estimate.sortby("seed").values.ravel()
        )
    assert "exists" in store("export", "all.nc", code=2)
    assert "must end in" in store("export", "all.txt", code=2)


def test_scores_take_a_burn_in(cli, h):
    cli("model=linear dim=2 model.steps=10 method=kalman seeds=2 burn_in=0.2")
    errors = h.leaf().rmse.values
    assert [pipeline.scores("s.zarr", burn_in=t).rmse[0] for t in (0.7, 0)] == pytest.approx(
        [errors[:, 7:].mean(), errors.mean()]
    )
    with pytest.raises(models.InputError, match="last time"):
        pipeline.scores("s.zarr", burn_in=1)
    dated = pipeline.assimilate(
        models.linear(1, dt=1, substeps=9), [1, 2, 0], "kalman", times=pd.date_range("2001", periods=3)
    )
    assert pipeline.scores(dated, burn_in="2001-01-02").loglik[0] == pytest.approx(dated.loglik[2])


def test_a_file_url_is_a_path_and_other_urls_are_not_written(cli, tmp_path):
    url = (tmp_path / "a b" / "r.zarr").as_uri()
    assert cli(LINE, "seeds=1", f"store={url}", "report=true").code == 0
    assert len(pipeline.scores(url)) == 2
    assert Path("a b/r.report/index.html").exists()
    result = cli(LINE, "store=memory://bucket/r.zarr")
    assert (result.code, os.listdir()) == (2, ["a b"])
    assert "cannot be written" in result.err


class S3(http.server.SimpleHTTPRequestHandler):
    """Reads and listings of the working folder, whose subfolders are the buckets."""

    def do_GET(self):
        url = urlsplit(self.path)
        path, query = Path(unquote(url.path).lstrip("/")), parse_qs(url.query)
        if "list-type" not in query:
            return (
                self._send(path.read_bytes())
                if path.is_file()
                else self._send(b"<Error><Code>NoSuchKey</Code></Error>", 404)
            )
        prefix = query.get("prefix", [""])[0]
        entries = [
            f"<CommonPrefixes><Prefix>{prefix}{each.name}/</Prefix></CommonPrefixes>"
            if each.is_dir()
            else f"<Contents><Key>{prefix}{each.name}</Key><Size>{each.stat().st_size}</Size></Contents>"
            for each in (path / prefix).glob("*")
        ]
        return self._send(f"<ListBucketResult>{''.join(entries)}</ListBucketResult>".encode())

    do_HEAD = do_GET

    def _send(self, body, status=200):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), S3) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_store_is_read_from_s3(cli, monkeypatch):
    import fsspec.config

    cli(LINE, "seeds=2", "store=bucket/r.zarr")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with serving() as endpoint:
        options = {
            "endpoint_url": endpoint,
            "key": "dummy",
            "secret": "dummy",
            "client_kwargs": {"region_name": "us-east-1"},
        }
        afar = pipeline.load("s3://bucket/r.zarr", storage_options=options)
        xr.testing.assert_equal(afar.estimate.load(), pipeline.load("bucket/r.zarr").estimate.load())
        with pytest.raises(models.InputError, match="there is no store"):
            pipeline.load("s3://bucket/other.zarr", storage_options=options)
        monkeypatch.setitem(fsspec.config.conf, "s3", options)
        assert report(["s3://bucket/r.zarr"]) == 0
    assert Path("r.report/index.html").exists()
