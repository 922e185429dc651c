"""The real command on real Dask processes, with real faults."""

import os
import re
import signal
import urllib.request
from pathlib import Path

import psutil
import pytest
from bokeh.client import pull_session
from bokeh.models import ColumnDataSource

SLOW = """
import time

def step(model, belief, observation, rng):
    time.sleep(0.02)
    return model.advance(belief.points, observation.start, observation.time, rng)
"""
LONG = "model=linear dim=2 model.steps=3 method=slow.py method.samples=10"
FAULTY = """
import os, time

def step(model, belief, observation, rng, fault="none"):
    if os.path.exists("armed") and observation.values[0] > 1.0:
        {"raise": lambda: 1 / 0, "hang": lambda: time.sleep(600), "kill": lambda: os._exit(3)}.get(fault, int)()
    return belief
"""


def family(process):
    return psutil.Process(process.pid).children(recursive=True)


def alive(processes):
    return [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


def test_the_same_bits_on_any_cluster(cli, launch, h):
    line = "-m model=lorenz96,double_well model.steps=8 method=bsdef,apf,enkf seed=range(5)"
    cli(line, "store=serial.zarr")
    for workers in (1, 2):
        output = h.finish(launch(f"{line} cluster.workers={workers} store={workers}.zarr"))
        assert "accumulated RMSE" in output
        h.assert_same_bits("serial.zarr", f"{workers}.zarr")


def test_kill_9_of_the_driver_then_resume(cli, launch, h):
    h.write("slow.py", SLOW)
    sweep = launch(f"{LONG} seeds=3000")
    h.wait_until(h.done)
    others = family(sweep)
    sweep.kill()
    h.wait_until(lambda: not alive(others), 30)
    done = h.done()
    assert (
        f"{done} in s.zarr, 5 to compute" in cli(LONG, "seed=" + ",".join(map(str, finished_and_more(h)))).err
    )
    cli(LONG, "seed=" + ",".join(map(str, finished_and_more(h, 0))), "store=whole.zarr")
    whole = h.leaf("whole.zarr")
    assert h.leaf().sel(seed=whole.seed).estimate.equals(whole.estimate)


def finished_and_more(h, more=5):
    leaf = h.leaf()
    return [*leaf.seed.values[leaf.status == 1], *leaf.seed.values[leaf.status == 0][:more]]


def bars_of_dashboard(link):
    """The totals of the progress bars, as a browser would get them."""
    with pull_session(url=link.replace("/status", "/individual-progress")) as session:
        tables = [source.data for source in session.document.select({"type": ColumnDataSource})]
        return {
            name: total
            for data in tables
            for name, total in zip(data.get("name", ()), data.get("all", ()), strict=False)
        }


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_leaves_no_process(launch, h, number):
    h.write("slow.py", SLOW)
    sweep = launch(f"{LONG} seeds=3000")
    link = next(match[1] for line in sweep.stdout if (match := re.match(r"Dashboard: (\S+)", line)))
    h.wait_until(h.done)
    before, others = h.done(), family(sweep)
    listening = [
        c for p in (psutil.Process(sweep.pid), *others) for c in p.net_connections() if c.status == "LISTEN"
    ]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    assert b"bokeh" in urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link).read()
    assert bars_of_dashboard(link)["runs"] == 3000
    # A terminal sends Ctrl-C to the whole group.
    (os.killpg if number == signal.SIGINT else os.kill)(sweep.pid, number)
    assert "run the same command again to resume" in h.finish(sweep, 128 + number)
    assert before <= h.done() < 3000
    h.wait_until(lambda: not alive(others), 10)


def test_a_killed_worker_costs_nothing(launch, h):
    h.write("slow.py", SLOW)
    sweep = launch(f"{LONG} seeds=150 cluster.workers=2")
    h.wait_until(h.done)
    next(p for p in family(sweep) if "spawn_main" in " ".join(p.cmdline())).kill()
    h.finish(sweep)
    assert h.done() == 150


@pytest.mark.parametrize(
    ("faults", "limit", "reasons"),
    [
        ("raise,kill", "null", ["ZeroDivisionError", "killed its worker"]),
        ("hang", "2", ["time limit of 2 s"]),
    ],
)
def test_a_faulty_run_fails_alone_and_is_retried(cli, launch, h, faults, limit, reasons):
    h.write("faulty.py", FAULTY)
    Path("armed").touch()
    line = f"model=linear dim=1 model.steps=1 method=faulty.py method.fault=none,{faults} seeds=8"
    output = h.finish(launch(f"{line} time_limit={limit}"), 1)
    (sound,) = (leaf for leaf in h.leaves().values() if (leaf.status == 1).all())
    culprits = sound.observation.values[:, 0, 0] > 1.0
    assert 0 < culprits.sum() < 8
    for reason in reasons:
        (leaf,) = (leaf for leaf in h.leaves().values() if reason in str(leaf.reason.values[culprits][0]))
        assert leaf.status.values.tolist() == [3 if culprit else 1 for culprit in culprits]
        assert reason in output
    Path("armed").unlink()
    assert f"{culprits.sum() * len(reasons)} to compute" in cli(line).err
    assert h.done() == 8 * (1 + len(reasons))


def test_two_sweeps_at_once_lose_nothing(cli, launch, h):
    line = "model=linear dim=2 model.steps=3 cluster=serial method=kalman,ukf"
    sweeps = [launch(f"{line} seed=range({start},3000,{step})") for start, step in ((0, 2), (1, 2), (0, 3))]
    while any(sweep.poll() is None for sweep in sweeps):
        h.done()
    for sweep in sweeps:
        h.finish(sweep)
    cli(line, "seeds=3000", "store=whole.zarr")
    h.assert_same_bits("s.zarr", "whole.zarr")


def test_the_same_bits_freshly_compiled_and_from_the_cache(launch, h, tmp_path):
    line = "model=lorenz96,lorenz63 model.steps=20 method=bsdef,enkf,pf method.samples=800 seeds=1"
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for store in ("fresh.zarr", "cached.zarr"):
        h.finish(launch(f"{line} cluster=serial store={store}", env=env))
    h.assert_same_bits("fresh.zarr", "cached.zarr")
