"""Models in plain NumPy, beside the built-in Lorenz-96, statsmodels and the JAX libraries. One thread, whole runs.

python benchmarks/own_models.py --jax ENV/bin/python
"""

import argparse
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from plain_numpy import drift
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import models
import pipeline
from pipeline.runtime.resources import dedicate_process


def timed(function):
    """The least of three times after a first call, and the log-likelihood."""
    seconds = []
    for _ in range(4):
        began = time.process_time()
        loglik = function()
        seconds.append(time.process_time() - began)
    return min(seconds[1:]), loglik


def ours(model, y, method, **settings):
    return timed(lambda: float(pipeline.assimilate(model, y, method, **settings).loglik.sum()))


def show(title, peer, own, theirs, steps):
    times = f"{1e6 * own[0] / steps:9.2f} µs a step; {peer} {1e6 * theirs[0] / steps:9.2f}"
    print(
        f"{title:34} {times}: {theirs[0] / own[0]:5.2f}×; log-likelihoods {own[1]:.1f}, {theirs[1]:.1f}",
        flush=True,
    )


def in_jax(python, case, count, model, y):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(problem := Path(folder, "problem.npz"), guess=model.prior_mean, observations=y)
        command = [python, Path(__file__).with_name("jax_runs.py"), case, str(count), problem]
        return tuple(map(float, subprocess.check_output(command, text=True).split()[-2:]))


def lorenz96(python):
    built_in, _, _, y = models.lorenz96(20).simulate(0)
    own = models.sde(drift, 0.1, np.cbrt, obs_std=0.1, prior_mean=built_in.prior_mean, prior_std=0.5, dt=0.02)
    for method in ("bsdef", "enkf"):
        taped = ours(own, y, method)
        show(f"Lorenz-96, d=20, {method}", "built in", taped, ours(built_in, y, method), len(y))
        show("", "not compiled", taped, ours(replace(own, compile=False), y, method), len(y))
    if python:
        show("", "cuthbert", taped, in_jax(python, "enkf", 10_000, own, y), len(y))


def linear(dim, steps=10_000):
    matrix = 0.9 * np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    model = models.discrete(lambda x: x @ matrix.T, 0.5, dim=dim, steps=steps)
    y, eye = model.simulate(0).observations, np.eye(dim)
    peer = KalmanFilter(
        dim, dim, design=eye, obs_cov=eye, transition=matrix, selection=eye, state_cov=eye / 4
    )
    peer.bind(y)
    peer.initialize_known(np.zeros(dim), matrix @ matrix.T + eye / 4)
    show(
        f"linear, d={dim}, kalman",
        "statsmodels",
        ours(model, y, "kalman"),
        timed(lambda: peer.filter().llf),
        steps,
    )


def pendulum(python):
    def swing(x):
        return np.stack([x[..., 1], -9.81 * np.sin(x[..., 0]) - 0.3 * x[..., 1]], axis=-1)

    prior = {"prior_mean": [1.0, 0.0], "prior_std": [0.2, 0.5]}
    model = models.sde(
        swing, [0, 0.5], lambda x: np.sin(x[..., :1]), obs_std=0.05, dt=0.05, steps=10_000, **prior
    )
    y = model.simulate(0).observations
    show("pendulum, ukf", "dynamax", ours(model, y, "ukf"), in_jax(python, "ukf", 0, model, y), len(y))
    for count in (200, 1000, 10_000):
        own, theirs = ours(model, y[:1000], "pf", samples=count), in_jax(python, "pf", count, model, y[:1000])
        show(f"pendulum, pf, {count}", "cuthbert", own, theirs, 1000)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jax", help="a Python that has dynamax and cuthbert")
    jax = parser.parse_args().jax
    dedicate_process()
    lorenz96(jax)
    linear(2)
    linear(20)
    if jax:
        pendulum(jax)
