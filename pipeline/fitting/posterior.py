"""A run's posterior draws, laid out as ArviZ expects them."""

import numpy as np
import xarray as xr


def posterior_tree(run: xr.Dataset) -> xr.DataTree:
    """The groups `posterior`, with a variable (chain, draw) for each parameter, and `sample_stats`."""
    dims, draws = ("chain", "draw"), run["posterior"].transpose("chain", "draw", "parameter").to_numpy()
    coords = {dim: np.arange(size) for dim, size in zip(dims, draws.shape, strict=False)}
    names = [f"{name}_" if name in dims else name for name in map(str, run["parameter"].to_numpy())]
    groups = {
        "posterior": {name: (dims, draws[..., index]) for index, name in enumerate(names)},
        "sample_stats": {"loglik": (dims, run["posterior_loglik"].transpose(*dims).to_numpy())},
    }
    return xr.DataTree.from_dict({name: xr.Dataset(group, coords) for name, group in groups.items()})
