"""What a sweep costs beyond its filters: start-up, scheduling, the store and the report. Two workers."""

import os
from unittest import mock

from commands import command, scratch

import pipeline

TABLE = "-m dim=10,15,20 method=bsdef,apf,enkf cluster.workers=2"
TINY = "model=linear dim=1 model.steps=2 method=kalman cluster.workers=2 report=false"


def cpu_seconds(store):
    scores = pipeline.scores(store)
    return (scores.cpu_seconds * scores.runs).sum()


def first_minute():
    """What a new user waits for. An empty cache of compiled code stands for a fresh install."""
    one = "method=enkf seeds=1"
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=os.path.abspath("compiled")):
        lines = {
            "the first command": "seeds=1 store=first.zarr",
            "(to compile the EnKF)": f"{one} store=warm.zarr report=false",
            "one run": f"{one} store=one.zarr report=false",
            "one run with its report": f"{one} store=two.zarr",
            "the same again": f"{one} store=two.zarr",
            "the same again, without the report": f"{one} store=two.zarr report=false",
        }
        for name, line in (lines | {word: word for word in ("--help", "list", "describe bsdef")}).items():
            print(f"{name}: {command(line).seconds:.2f} s")


def table():
    command(f"{TABLE} seeds=2 store=warm.zarr")  # fills the compiler's cache
    start_up = command(f"{TABLE} model.steps=1 seeds=2 store=empty.zarr", watch=["accumulated RMSE"])
    whole = command(f"{TABLE} store=table.zarr", watch=["accumulated RMSE"])
    cpu, (fixed,), (printed,) = cpu_seconds("table.zarr"), start_up.seen.values(), whole.seen.values()
    print(whole.output[whole.output.index("\nlorenz96") :])
    print(f"table printed after {printed:.1f} s, report written after {whole.seconds:.1f} s")
    print(
        f"filters {cpu:.1f} CPU s; the same command with one-step runs: {fixed:.1f} s and {start_up.seconds:.1f} s"
    )
    print(f"over (CPU/2 + start-up): {printed / (cpu / 2 + fixed):.2f} to the table, ", end="")
    print(f"{whole.seconds / (cpu / 2 + start_up.seconds):.2f} to the end")
    listed = command(f"{TABLE} seed=range(50) store=listed.zarr")
    print(f"seed=range(50): {listed.seconds - whole.seconds:+.1f} s")
    rerun = command(f"{TABLE} store=table.zarr report=false")
    print(f"rerun: {rerun.seconds:.1f} s, cluster started: {'Dashboard' in rerun.output}")


def tiny():
    for count in (10_000, 100_000):
        run = command(f"{TINY} seeds={count} store=tiny{count}.zarr")
        overhead = (2 * run.seconds - cpu_seconds(f"tiny{count}.zarr")) / count
        print(f"{count:,} tiny runs: {run.seconds:.1f} s, driver {run.peak_mb:.0f} MB, ", end="")
        print(f"{1e3 * overhead:.2f} ms of core time each outside the filter")


def report():
    command("dim=10,20 method=enkf,etkf,pf,apf method.samples=20 seeds=1250 store=many.zarr report=false")
    run = command("many.zarr", "pipeline.report")
    print(f"report over 10,000 runs: {run.seconds:.1f} s, {run.peak_mb:.0f} MB")


if __name__ == "__main__":
    with scratch():
        first_minute()
        table()
        tiny()
        report()
