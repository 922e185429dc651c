"""One LETKF analysis on the grid of `qg`, here and in DAPPER: 25 members, 300 reports, radius 10.

python benchmarks/qg_analysis.py ENV/bin/python
"""

import os
import subprocess
import sys
import timeit

import numpy as np

MEMBERS = np.random.default_rng(0).standard_normal((25, 129**2))
SEEN = np.arange(300) * 129**2 // 300


def in_dapper():
    from dapper.da_methods.ensemble import local_analyses
    from dapper.tools.localization import nd_Id_localization
    from dapper.tools.matrices import CovMat

    def analysis():
        """With the batches of 2 × 2 points that its own set-up has."""
        batches, taperer = nd_Id_localization((129, 129), (2, 2), SEEN, periodic=False)(10, "x2y", "GC")
        local_analyses(
            MEMBERS.copy(), MEMBERS[:, SEEN], CovMat(4 * np.ones(300)), np.zeros(300), batches, taperer
        )

    return min(timeit.repeat(analysis, number=1, repeat=3))


def here():
    """A whole step of a model that stands still, with reports that move."""
    import xarray as xr

    import models
    import pipeline

    layout = xr.DataArray(np.zeros((129, 129)), dims=("y", "x"))
    model = models.discrete(
        lambda x: x,
        layout=layout,
        obs_std=2.0,
        network=lambda t: dict(zip("yx", divmod(SEEN + t, 129), strict=True)),
    )
    runs = (
        pipeline.assimilate(model, MEMBERS[:5, SEEN], "letkf", samples=25, radius=10, rtps=0)
        for _ in range(3)
    )
    return min(float(run.cpu_seconds) for run in runs) / 5


if __name__ == "__main__":
    if len(sys.argv) == 1:
        print(in_dapper())
    else:
        one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg"}
        theirs = float(subprocess.check_output([sys.argv[1], __file__], env=one_thread).split()[-1])
        print(f"DAPPER {theirs:.3f} s, here {(ours := here()):.3f} s: {theirs / ours:.0f} times as fast")
