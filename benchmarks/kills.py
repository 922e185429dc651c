"""kill -9 the driver 50 times at random moments, resume each time, and compare with an undisturbed sweep."""

import os
import random
import subprocess
import sys
import time

import numpy as np
import xarray as xr
from commands import command, scratch

KILLS = 50
BACKLOG = 3000  # seeds
SWEEP = "model=linear dim=3 model.steps=20 method=bsdef,enkf,kalman method.samples=300 report=false"


def finished(store):
    """How many runs are done. The store must open, and each of them must be whole."""
    total = 0
    for node in xr.open_datatree(store).children.values() if os.path.exists(store) else []:
        done = node["status"].to_numpy() == 1
        for name in node.data_vars.keys() - {"reason"}:
            if not np.isfinite(node[name].to_numpy()[done]).all():
                raise SystemExit(f"{node.name}/{name} is incomplete for a run marked done")
        total += int(done.sum())
    return total


def main():
    rng, counts, seeds = random.Random(0), [0], 0
    for kill in range(KILLS):
        seeds = max(seeds + 1, counts[-1] // 3 + BACKLOG)  # growing, so that kills land in resizes too
        line = f"{SWEEP} seeds={seeds} store=killed.zarr".split()
        driver = subprocess.Popen(
            [sys.executable, "-m", "pipeline.run", *line],
            stderr=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            text=True,
        )
        next(text for text in driver.stderr if "Dashboard" in text)  # nothing is written before this
        time.sleep(rng.uniform(0, 0.4) if kill % 4 == 0 else rng.uniform(1.8, 5.5))
        driver.kill()
        driver.communicate()
        counts.append(finished("killed.zarr"))
        print(f"kill {kill + 1}: {counts[-1]:,} of {3 * seeds:,} done", flush=True)
        if counts[-1] == 3 * seeds:
            raise SystemExit("the sweep ended before the kill: raise BACKLOG for this machine")
    for store in ("killed.zarr", "calm.zarr"):
        command(f"{SWEEP} seeds={seeds} store={store}")
    killed, calm = (xr.open_datatree(store) for store in ("killed.zarr", "calm.zarr"))
    for name in calm.children:
        xr.testing.assert_equal(
            *(tree[name].to_dataset().drop_vars("cpu_seconds") for tree in (killed, calm))
        )
    if counts != sorted(counts):
        raise SystemExit("a kill lost runs that had been stored")
    print(
        f"After {KILLS} kills, all {finished('killed.zarr'):,} runs have the bits of the undisturbed sweep."
    )


if __name__ == "__main__":
    with scratch():
        main()
