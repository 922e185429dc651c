import os
import subprocess
import sys
import textwrap
import time
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

from pipeline import run
from pipeline.runtime.resources import one_thread

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with one_thread():
        yield


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch, request):
    if request.path.parent.name in ("pipeline", "clusters"):
        monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """The command in this process, serial and without a report unless told otherwise."""

    def call(line, *more):
        code = run.main(["cluster=serial", "report=false", "store=s.zarr", *line.split(), *more])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return call


@pytest.fixture
def spawn():
    """Start a process in a session of its own. Whatever is left is killed afterwards."""
    started = []

    def start(*arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(
            subprocess.Popen([sys.executable, *arguments], start_new_session=True, **pipes, **options)
        )
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            for member in (*psutil.Process(process.pid).children(recursive=True), process):
                member.kill()
        process.communicate()


@pytest.fixture
def launch(spawn):
    """The real command, on a real local cluster unless told otherwise."""
    return lambda line, **options: spawn(
        "-m", "pipeline.run", "report=false", "store=s.zarr", *line.split(), **options
    )


class Helpers:
    @staticmethod
    def finish(process, code=0):
        output = process.communicate(timeout=280)[0]
        assert process.returncode == code, output
        assert "Traceback" not in output, output
        return output

    @staticmethod
    def leaves(store="s.zarr"):
        return {name: node.to_dataset().load() for name, node in xr.open_datatree(store).children.items()}

    @classmethod
    def leaf(cls, store="s.zarr"):
        (only,) = cls.leaves(store).values()
        return only

    @classmethod
    def assert_same_bits(cls, first, second):
        first, second = cls.leaves(first), cls.leaves(second)
        assert first.keys() == second.keys()
        for name in first:
            xr.testing.assert_equal(
                *(s[name].drop_vars("cpu_seconds").sortby("seed") for s in (first, second))
            )

    @staticmethod
    def wait_until(condition, seconds=200):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "the condition never held"
            time.sleep(0.1)

    @classmethod
    def done(cls, store="s.zarr"):
        """How many runs a reader sees as done. Each of them must be whole."""
        count = 0
        for node in xr.open_datatree(store).children.values() if os.path.exists(store) else []:
            done = node["status"].to_numpy() == 1
            for name in ("estimate", "spread", "truth", "observation", "rmse", "cpu_seconds"):
                assert np.isfinite(node[name].to_numpy()[done]).all()
            count += done.sum()
        return count

    @staticmethod
    def write(name, source):
        with open(name, "w", encoding="utf-8") as file:
            file.write(textwrap.dedent(source))


@pytest.fixture
def h():
    return Helpers
