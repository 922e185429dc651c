"""The mixture that a run learned, read back from its results."""

from typing import Any

import numpy as np
import xarray as xr

from filters import Mixture
from models import InputError
from pipeline.cells.record import OF_KERNELS


def density(result: xr.Dataset, time: Any = None, **selection: Any) -> Mixture:
    """Read back the density that a run learned. The run must have been made with `keep_kernels`.

    Args:
        result: A Dataset from `assimilate` or `load`, or a leaf of a store.
        time: The observation nearest to this time is taken. By default the last one.
        **selection: Picks one run of a sweep, as in dim=10, seed=3.

    Returns:
        The Gaussian mixture at that time.

    Examples:
        >>> result = pipeline.assimilate(models.double_well(), [1.0, 1.0], "bsdef", keep_kernels=True)
        >>> density = pipeline.density(result)
        >>> bool(density.pdf(-1.0) > density.pdf(0.0) < density.pdf(1.0))
        True
    """
    if "kernel_weight" not in result:
        raise InputError("no kernels were kept: run bsdef with keep_kernels=True (method.keep_kernels=true)")
    run = getattr(result, "dataset", result)[list(OF_KERNELS)].sel(selection)
    if "time" in run.dims:
        times = run["time"].to_numpy()
        reach = np.diff(times).max() / 2 if len(times) > 1 else None
        try:
            run = run.isel(time=-1) if time is None else run.sel(time=time, method="nearest", tolerance=reach)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"time={time} is not in the run, which goes from {times[0]} to {times[-1]}"
            ) from None
    run = run.squeeze([name for name in run.kernel_weight.dims if name != "kernel" and run.sizes[name] == 1])
    if others := [str(name) for name in run.kernel_weight.dims if name != "kernel"]:
        raise InputError(f"select one run: give a value for {', '.join(others)}")
    weights, means, covs = (run[name].to_numpy() for name in OF_KERNELS)
    used = weights > 0
    if not used.any():
        raise InputError("this run has no kernels at that time: it is unfinished, diverged or kept none")
    dim = int(np.isfinite(means[used][0]).sum())
    return Mixture(weights[used], means[used, :dim].copy(), covs[used, :dim, :dim].copy())
