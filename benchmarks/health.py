"""The health check against the truth: false alarms on sound runs, lost runs that it catches, and its time."""

import argparse
import time

import pandas as pd
from commands import command

import models
import pipeline
from filters.core import loop
from pipeline.cells.components import named_method
from pipeline.runtime.threads import one_thread
from pipeline.store.reader import open_leaves

CHAOS = "obs=identity model.diffusion=0 model.obs_std=1 model.steps=300"
PROBLEMS = {
    "model=lorenz96 dim=10": 5,
    f"model=lorenz96 dim=20 {CHAOS} model.dt=0.05": 1,
    f"model=lorenz96 dim=10 {CHAOS} model.dt=0.2 model.substeps=4 model.observe_every=2": 1,
    f"model=lorenz96 dim=10 {CHAOS} model.dt=0.05 model.obs_noise=student": 1,
    "model=lorenz63 model.steps=200": 1,
    "model=double_well": 1,
    "model=synthetic": 1,
    "model=lennard_jones": 1,
    "model=linear dim=4": 1,
    "model=bearings": 1,
    "model=ricker": 1,
    "model=stochastic_volatility": 1,
}
# Few samples lose the truth, and many keep it.
METHODS = (
    "bsdef method.samples=200",
    "kalman,ekf,ukf",
    "pf method.samples=30,1000",
    "apf method.samples=300",
    "enkf,etkf method.samples=6,100",
    "eakf,letkf,ienks method.samples=12",
    "engmf method.samples=200",
)
CALIBRATED = (0.67, 1.5)  # spread over error


def runs_of(store):
    for leaf in open_leaves(store):
        runs = leaf.dataset.load()
        off = (runs.rmse > 5 * runs.rms_spread) & (runs.rmse > 0.1 * runs.truth_std)
        yield pd.DataFrame(
            {
                "model": leaf.settings["model"],
                "method": leaf.method,
                "diverged": runs.status == 2,
                "lost": off.mean("time") > 0.1,
                "ratio": ((runs.rms_spread**2).mean("time") / (runs.rmse**2).mean("time")) ** 0.5,
                "suspect": runs.suspect,
            }
        )


def rates(store):
    runs = pd.concat(runs_of(store)).query("not diverged")
    kinds = {
        "lost": runs[runs.lost],
        "sound": runs[~runs.lost & (runs.ratio > CALIBRATED[0])],
        "too confident, but not lost": runs[~runs.lost & (runs.ratio <= CALIBRATED[0])],
    }
    for name, own in kinds.items():
        print(f"\n{name}: {own.suspect.sum():.0f} of {len(own)} are suspect ({own.suspect.mean():.1%})")
        print(own.groupby("model").suspect.agg(["sum", "size"]).T.astype(int).to_string())


def extra_time(model, method):
    """The share of a run that goes to the check outside the method's own step."""
    model, times, truth, y = model.simulate(0)
    made, examine, spent = named_method(method, model, {})[1], loop.Tracker.examine, [0.0]

    def timed(*arguments):
        began = time.perf_counter()
        examine(*arguments)
        spent[0] += time.perf_counter() - began

    loop.run(model, made, y, times[:3], 0, truth)
    loop.Tracker.examine, began = timed, time.perf_counter()
    track = loop.run(model, made, y, times, 0, truth)
    middle, loop.Tracker.examine = time.perf_counter(), examine
    type(track.health)().watch(model, times, y, track.evidence)
    spent[0] += time.perf_counter() - middle
    return spent[0] / (middle - began - spent[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--store", default="outputs/health.zarr", help="a second run resumes it")
    options = parser.parse_args()
