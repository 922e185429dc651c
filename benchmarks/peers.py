"""Our CPU time beside plain NumPy, DAPPER and particles: one thread, the same data, taking turns.

python benchmarks/peers.py --dapper ENV/bin/python --particles OTHER_ENV/bin/python
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import plain_numpy

import models
import pipeline
from pipeline.runtime.resources import dedicate_process

ROUNDS = 3
PAPER = models.lorenz96(20)
SAKOV = models.lorenz96(
    40, "identity", start="first_axis", prior_std=0.001**0.5, diffusion=0, obs_std=1, dt=0.05, steps=1001
)
# title, model, our method, its settings, the peer, the peer's case
CASES = [
    ("d=20 APF, 6,000", PAPER, "apf", {}, "numpy", "apf"),
    ("d=20 EnKF, 10,000", PAPER, "enkf", {}, "numpy", "enkf"),
    ("d=20 EnKF, 10,000", PAPER, "enkf", {}, "dapper", "paper_enkf"),
    (
        "d=20 bootstrap, 6,000",
        PAPER,
        "pf",
        {"samples": 6000, "jitter": 0, "threshold": 0.5},
        "particles",
        "pf",
    ),
    ("sakov2008 EnKF", SAKOV, "enkf", {"samples": 40, "inflation": 1.06}, "dapper", "enkf"),
    ("sakov2008 ETKF", SAKOV, "etkf", {"samples": 24, "inflation": 1.013}, "dapper", "etkf"),
    ("sakov2008 iEnKS", SAKOV, "ienks", {"samples": 40, "inflation": 1.01, "lag": 2}, "dapper", "ienks"),
    ("sakov2008 LETKF", SAKOV, "letkf", {"samples": 7, "inflation": 1.04}, "dapper", "letkf"),
]


def in_numpy(case, simulation, count):
    began = time.process_time()
    estimates = getattr(plain_numpy, case)(
        simulation.model.prior_mean, simulation.observations, count, np.random.default_rng(0)
    )
    seconds = time.process_time() - began
    return seconds, seconds, np.sqrt(np.square(estimates - simulation.truth).mean(axis=1)).mean()


def in_peer(python, case, simulation):
    with tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "problem.npz")
        np.savez(
            problem,
            guess=simulation.model.prior_mean,
            truth=simulation.truth,
            observations=simulation.observations,
        )
        # The peer gets the allocator settings that our workers give themselves.
        settings = {
            "MALLOC_TRIM_THRESHOLD_": str(2**28),
            "MALLOC_MMAP_THRESHOLD_": str(2**25),
            "MPLBACKEND": "agg",
        }
        env = {**os.environ, **settings, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "HOME": folder}
        command = [python, str(Path(__file__).resolve().with_name("peer_runs.py")), case, str(problem)]
        output = subprocess.check_output(command, env=env, cwd=folder, text=True, stdin=subprocess.DEVNULL)
    return tuple(map(float, output.splitlines()[-1].split()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dapper", help="a Python that has DAPPER")
    parser.add_argument("--particles", help="a Python that has particles")
    pythons = vars(parser.parse_args())
    dedicate_process()
    warnings.filterwarnings("ignore", ".* is suspect")
    print(f"Medians of {ROUNDS} seeds. Whole: with each side's statistics. Filter: without.")
    for title, model, method, settings, peer, case in CASES:
        if peer != "numpy" and not pythons[peer]:
            continue
        rows = []
        for seed in range(ROUNDS):
            run = model.simulate(seed)
            pipeline.assimilate(run.model, run.observations[:3], method, **settings)
            began = time.process_time()
            ours = pipeline.assimilate(run.model, run.observations, method, seed, truth=run.truth, **settings)
            whole, count = time.process_time() - began, 6000 if method == "apf" else 10_000
            theirs = in_numpy(case, run, count) if peer == "numpy" else in_peer(pythons[peer], case, run)
            own = float(ours.cpu_seconds)
            rows.append(
                [own, theirs[1], theirs[0] / whole, theirs[1] / own, float(ours.rmse.mean()), theirs[2]]
            )
        own, other, whole, bare, error, other_error = np.median(rows, axis=0)
        print(
            f"{title:22} {peer:9} filter {own:.3f} s against {other:.3f} s: {bare:4.1f}×; whole {whole:4.1f}×; "
            f"RMSE {error:.3f} against {other_error:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
