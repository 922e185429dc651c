"""The time and the memory of an analysis on growing grids, and the speed of the flows.

python benchmarks/fields.py
"""

import itertools
import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import xarray as xr
from commands import save
from scipy.ndimage import uniform_filter

import models
import pipeline
from pipeline.runtime.resources import dedicate_process


def analysis(method, side):
    """20 members of a smooth field that drifts, of which 2% is observed."""

    def draw(count, rng):
        return 9 * uniform_filter(rng.standard_normal((count, side, side)), (0, 9, 9), mode="wrap")

    layout = xr.DataArray(np.zeros((side, side)), dims=("y", "x"))
    periodic, network = {"y": side, "x": side}, side**2 // 50
    model = models.discrete(
        lambda x: np.roll(x, 1, -1),
        layout=layout,
        periodic=periodic,
        sample_prior=draw,
        network=network,
        steps=3,
    )
    settings = {"budget": 20} if method == "bsdef" else {"samples": 20}
    result = pipeline.assimilate(model, model.simulate(0).observations, method, keep_every=3, **settings)
    seconds, peak = float(result.cpu_seconds) / 3, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(seconds, peak)


def flows():
    for model in (models.qg(), models.sqg(), models.kolmogorov()):
        members = np.tile(model.start(model, np.random.default_rng(0))[0], (10, 1))
        model.advance(members[:1], 0.0, model.dt, None)
        began = time.process_time()
        model.advance(members, 0.0, model.dt, None)
        print(f"{model.name}: {100 * (time.process_time() - began):.2f} ms for one member and interval")


if __name__ == "__main__":
    dedicate_process()
    if len(sys.argv) > 1:
        analysis(sys.argv[1], int(sys.argv[2]))
    else:
        lines = []
        for side, method in itertools.product((100, 316, 1000), ("letkf", "bsdef")):
            output = subprocess.check_output([sys.executable, __file__, method, str(side)])
            lines.append([f"{side**2:,}", f"`{method}`", *map(float, output.split())])
        save("fields", pd.DataFrame(lines, columns=["d", "Method", "CPU s for one step", "Peak GB"]))
        flows()
