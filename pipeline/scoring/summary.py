"""Every score of every cell."""

from typing import Any

import numpy as np
import pandas as pd

from pipeline.cells.record import DIVERGED, DONE
from pipeline.scoring.naming import method_names, problem_name
from pipeline.scoring.totals import SCORES, totals_of, why_no_interval
from pipeline.store.reader import Leaf, telling_keys
from pipeline.store.sources import Source, leaves_of

_SMOOTHED = ("accumulated_rmse", "rmse", "spread_over_error", "coverage", "crps")


def scores(source: Source, *, burn_in: Any = None) -> pd.DataFrame:
    """Compute every score of every cell. docs/scores.md defines them.

    Scores leave out the `diverged` runs, which have none. They keep the other `lost` runs.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        burn_in: Score only the times after this one, in place of the store's own burn-in. It is a date if the
            times are dates.

    Returns:
        A table with a row for each cell, whose name in the store is in `cell`. From five seeds on, the 95%
        interval of a score NAME is in NAME_low and NAME_high. Otherwise `note` says why not. A
        smoother's score is in smoothed_NAME.

    Examples:
        >>> model, _, truth, y = models.linear(dim=2, steps=10).simulate(seed=0)
        >>> results = [pipeline.assimilate(model, y, name, truth=truth) for name in ("kalman", "etkf")]
        >>> pipeline.scores(results).method.tolist()
        ['kalman', 'etkf']
    """
    leaves = [leaf if burn_in is None else leaf.scored_after(burn_in) for leaf in leaves_of(source)]
    keys = telling_keys(leaves, always=("model", "dim", "method", "method.samples"))
    names = method_names(leaves)
    rows = []
    for leaf in leaves:
        totals = totals_of(leaf)
        row = {"samples" if key == "method.samples" else key: leaf.settings.get(key) for key in keys}
        row.update(label=names[leaf], **totals.counts, median_rmse=totals.median_rmse)
        for name in (*SCORES, *["holdout_rmse"] * leaf.has_holdout):
            row.update(zip((name, f"{name}_low", f"{name}_high"), totals.score(name), strict=True))
        row.update({f"training_{name}": cost for name, cost in leaf.notes.get("training", {}).items()})
        for name in _SMOOTHED if leaf.is_smoothed else ():
            columns = (f"smoothed_{name}{end}" for end in ("", "_low", "_high"))
            row.update(zip(columns, totals_of(leaf.smoothed).score(name), strict=True))
        rows.append(
            {
                **row,
                "note": why_no_interval(totals.groups),
                "version": leaf.version,
                "cell": leaf.notes.get("cell", ""),
            }
        )
    return pd.DataFrame(rows)


# The estimates of fitted parameters, and their errors over simulated series.


def fitted_runs(leaf: Leaf) -> np.ndarray:
    """The rows whose fit has finished."""
    has_fit = "fit" in leaf.config and "fit_estimate" in leaf.dataset
    return leaf.positions[np.isin(leaf.status, (DONE, DIVERGED)) & has_fit]


def fits(source: Source) -> pd.DataFrame:
    """Tabulate the fitted parameters of every cell.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or the `result` of a fit or a list of them.

    Returns:
        A table with a row for each cell and parameter. `estimate`, its interval from `low` to `high`, `loglik`,
        `loglik_std` and `aic` are means over the seeds. On simulated data it also has the `truth`, the estimate's
        `bias` with its standard error `bias_std`, its `rmse`, and the intervals' `coverage`. `noted` counts the
        fits that have a note.

    Examples:
        >>> def build(level):
        ...     return models.discrete(lambda x: 0 * x + level, noise_std=1.0, obs_std=1.0)
        >>> fitted = pipeline.fit(build, [1.0, 3.0], {"level": (-10, 10)}, "kalman")
        >>> pipeline.fits(fitted.result).estimate.round(2).tolist()
        [2.0]
    """
    leaves = leaves_of(source)
    names, rows = method_names(leaves), []
    for leaf in leaves:
        if not len(runs := fitted_runs(leaf)):
            continue
        finished = leaf.dataset.isel(seed=runs)
        for name in finished["parameter"].to_numpy():
            one = finished.sel(parameter=name)
            row = {
                "problem": problem_name(leaf, leaves),
                "method": names[leaf],
                "parameter": str(name),
                "runs": len(runs),
            }
            row.update(
                {
                    key: float(one[f"fit_{key}"].mean())
                    for key in ("estimate", "low", "high", "loglik", "loglik_std", "aic")
                }
            )
            if "fit_truth" in one and np.isfinite(truth := one["fit_truth"].to_numpy()).all():
                errors = one["fit_estimate"].to_numpy() - truth
                (low, high) = (one[f"fit_{end}"].to_numpy() for end in ("low", "high"))
                row.update(
                    truth=truth[0],
                    bias=errors.mean(),
                    bias_std=errors.std(ddof=1) / np.sqrt(len(runs)) if len(runs) > 1 else np.nan,
                    rmse=np.sqrt(np.square(errors).mean()),
                    coverage=((low <= truth) & (truth <= high)).mean(),
                )
            if "draws" in leaf.config["fit"]:
                row.update(
                    posterior_mean=float(one["posterior"].mean()),
                    posterior_std=float(one["posterior"].std(["chain", "draw"]).mean()),
                )
                row.update(rhat=float(one["posterior_rhat"].max()), ess=float(one["posterior_ess"].min()))
            rows.append(
                {
                    **row,
                    "noted": int((one["fit_notes"].to_numpy() != "").sum()),
                    "suspect": int(one["suspect"].sum()),
                }
            )
    return pd.DataFrame(rows)


def unknowns(leaves: list[Leaf]) -> pd.DataFrame:
    """The last estimate of each parameter that was unknown to the filter, as a mean over the seeds."""
    names, rows = method_names(leaves), []
    for leaf in leaves:
        priors, runs = leaf.config.get("unknown", {}), leaf.positions[leaf.status == DONE]
        for place, name in enumerate(priors if len(runs) else (), -len(priors)):
            last = leaf.dataset.isel(seed=runs, time=-1, state=place)
            row = {
                "problem": problem_name(leaf, leaves),
                "method": names[leaf],
                "parameter": name,
                "runs": len(runs),
            }
            row.update({key: float(last[key].mean()) for key in ("estimate", "spread")})
            if "truth" in last:
                row.update(
                    truth=float(last["truth"].mean()),
                    rmse=float(np.sqrt(np.square(last["estimate"] - last["truth"]).mean())),
                )
            rows.append({**row, "suspect": int(last["suspect"].sum())})
    return pd.DataFrame(rows)
