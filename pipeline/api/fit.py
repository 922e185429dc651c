"""Estimate a model's parameters from one series, from Python."""

import inspect
import json
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from filters.core.needs import require_own_likelihood
from filters.core.run import Rows
from models import InputError, Model, Stream
from models.arguments.settings import Unsupported, check
from pipeline.api.assimilate import Seed, as_dataset, checked_method, own_words, read_series, warn_about
from pipeline.cells.cell import Leads, Smooth
from pipeline.cells.components import checked_kind
from pipeline.cells.fitting import Fitting
from pipeline.cells.record import attributes, dimensions
from pipeline.cells.training import ready
from pipeline.data.horizon import with_horizon
from pipeline.data.options import ReadOptions
from pipeline.data.series import Series
from pipeline.fitting.objective import Objective, with_clock_of
from pipeline.fitting.plan import piece_count, plan
from pipeline.fitting.posterior import posterior_tree
from pipeline.runtime.resources import one_thread


@dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Args:
        estimate: The maximum-likelihood estimate of each parameter, by name.
        interval: Each parameter's 95% profile-likelihood interval (low, high).
        loglik: The maximum of the log-likelihood.
        loglik_std: The Monte Carlo standard deviation of one log-likelihood there. It is 0 for an exact method.
        aic: Akaike's information criterion, 2·parameters − 2·loglik.
        notes: Reasons not to trust the fit, such as an estimate on a bound. Each has been given as a warning.
        model: The model at the estimate.
        result: The run at the estimate, as from `assimilate`. It also holds the fit's variables.
        posterior: With `draws`, the posterior as a DataTree in the layout of ArviZ. Otherwise None.
        rhat: With `draws`, each parameter's R-hat. It should be under 1.01.
        ess: With `draws`, each parameter's effective sample size.
        results: The run at the estimate for each series. The first is `result`.

    Examples:
        >>> def build(level):
        ...     return models.discrete(lambda x: 0 * x + level, noise_std=1.0, obs_std=1.0)
        >>> fitted = pipeline.fit(build, [1.0, 3.0], {"level": (-10, 10)}, "kalman")
        >>> [round(end, 1) for end in fitted.interval["level"]]
        [0.0, 4.0]
    """

    estimate: dict[str, float]
    interval: dict[str, tuple[float, float]]
    loglik: float
    loglik_std: float
    aic: float
    notes: list[str]
    model: Model = field(repr=False)
    result: xr.Dataset = field(repr=False)
    posterior: xr.DataTree | None = field(repr=False)
    rhat: dict[str, float]
    ess: dict[str, float]
    results: list[xr.Dataset] = field(default_factory=list, repr=False)


def fit(
    build: Callable[..., Model],
    observations: Any,
    bounds: Mapping[str, tuple[float, float]],
    method: Any = "bsdef",
    seed: int = 0,
    *,
    times: Any = None,
    truth: Any = None,
    time_unit: str | None = None,
    inputs: Any = None,
    smooth: Any = None,
    starts: Any = None,
    draws: Any = None,
    chains: Any = None,
    horizon: Any = None,
    **settings: Any,
) -> Fit:
    """Estimate parameters by maximum likelihood, and optionally draw from their posterior.

    It warns if an estimate sits on a bound, if the likelihood is flat or noisy, or if the starts disagree.

    Args:
        build: A function of the parameters, by name, that returns the model.
        observations: As for `assimilate`, or a list of such series, which share the parameters. `times`, `truth`
            and `inputs` are then lists too.
        bounds: The parameters to estimate, each with its (low, high).
        method: Any method that gives a log-likelihood, as for `assimilate`.
        seed: Seed of the search and of the filter.
        times: As for `assimilate`.
        truth: As for `assimilate`.
        time_unit: As for `assimilate`.
        inputs: As for `assimilate`.
        smooth: As for `assimilate`. It applies to the run at the estimate.
        starts: Number of independent searches. By default 3.
        draws: Posterior draws for each chain, by particle marginal Metropolis–Hastings with a uniform prior
            between the bounds. By default none.
        chains: Number of chains. By default 4.
        horizon: As for `assimilate`. It applies to the run at the estimate.
        **settings: The method's settings, such as samples=500.

    Returns:
        The estimates, their intervals, and the run at the estimate.

    Raises:
        InputError: If the data, the model, the bounds and the method do not fit together.

    Examples:
        >>> def build(level):
        ...     return models.discrete(lambda x: 0 * x + level, noise_std=1.0, obs_std=1.0)
        >>> round(pipeline.fit(build, [1.0, 3.0], {"level": (-10, 10)}, "kalman").estimate["level"], 3)
        2.0
    """
    options = {"starts": starts, "draws": draws, "chains": chains}
    settings, (inputs, smooth, *asked) = own_words(method, settings, inputs=inputs, smooth=smooth, **options)
    settings, (horizon,) = own_words(method, settings, horizon=horizon)
    fitting = Fitting.checked(bounds, {k: v for k, v in zip(options, asked, strict=True) if v is not None})
    seed, smooth = check("seed", Seed, seed), check("smooth", Smooth, smooth or False)
    first, model = _first_model(build, fitting)
    given = {"observations": observations, "times": times, "truth": truth, "inputs": inputs}
    pool = _pool(model, given, ReadOptions(time_unit=time_unit))
    extended = [with_horizon(each, model, check("horizon", Leads, horizon or 0)) for each in pool]
    series, (name, made) = pool[0], checked_method(model, pool[0], method, settings, smooth)
    made = ready(made, model, method)
    builder = with_clock_of(model, lambda values: series.observed_by(build(**values)))
    observed = [Rows(each.values, each.times, each.inputs) for each in pool]
    objective = Objective(fitting, builder, made, observed, Stream.of(seed, ""))
    try:
        require_own_likelihood(made)
        record = _carried_out(objective, first, seed)
    except Unsupported as error:
        raise InputError(f"method={name} cannot fit: {error}") from None

    def by_name(variable: str) -> dict[str, float]:
        if variable not in record:
            return {}
        return dict(zip(fitting.bounds, record[variable].tolist(), strict=True))

    for note in (notes := record["fit_notes"].splitlines()):
        warnings.warn(note, stacklevel=2)
    model = build(**by_name("fit_estimate"))
    for each in pool:
        warn_about(model, each)
        checked_method(model, each, method, settings, smooth)
    result, *others = (as_dataset(model, each, name, made, seed, smooth) for each in extended)
    result = result.assign({key: (dimensions(key), value, attributes(key)) for key, value in record.items()})
    result.coords["parameter"] = list(fitting.bounds)
    result.attrs["config"] = json.dumps({**json.loads(result.attrs["config"]), "fit": fitting.describe()})
    return Fit(
        by_name("fit_estimate"),
        {key: (low, by_name("fit_high")[key]) for key, low in by_name("fit_low").items()},
        loglik=record["fit_loglik"],
        loglik_std=record["fit_loglik_std"],
        aic=record["fit_aic"],
        notes=notes,
        model=model,
        result=result,
        posterior=posterior_tree(result) if fitting.draws else None,
        rhat=by_name("posterior_rhat"),
        ess=by_name("posterior_ess"),
        results=[result, *others],
    )


def _are_several(observations: Any, model: Model) -> bool:
    """A list whose items could be the rows of one series is taken as that."""
    if not isinstance(observations, list | tuple) or not observations:
        return False
    if any(
        isinstance(each, os.PathLike) or (isinstance(each, str) and os.path.exists(each))
        for each in observations
    ):
        return True
    shapes = {np.shape(each) for each in observations}
    width = model.sensor.channels
    return () not in shapes and (
        len(shapes) > 1 or any(len(s) > 1 or width not in (None, s[0]) for s in shapes)
    )


def _pool(model: Model, given: dict[str, Any], options: ReadOptions) -> list[Series]:
    if not _are_several(given["observations"], model):
        return [read_series(model, options=options, **given)]
    count, lists = len(given["observations"]), {}
    for name, value in given.items():
        is_shared = value is None or (name == "inputs" and all(isinstance(each, str) for each in value))
        lists[name] = [value] * count if is_shared else list(value)
        if len(lists[name]) != count:
            raise InputError(f"there are {count} series, so {name} must be a list of {count}")
    pool = [read_series(model, options=options, **{k: v[i] for k, v in lists.items()}) for i in range(count)]
    if count > 1 and pool[0].sites is not None:
        raise InputError("a fit takes one table of reports")
    return pool


def _first_model(build: Any, fitting: Fitting) -> tuple[Any, Model]:
    """At the builder's defaults, or at some other point that it takes."""
    first, errors = fitting.point_of(_defaults(build, fitting)), []
    for point in (first, *np.random.default_rng(0).random((50, len(first)))):
        try:
            made = build(**fitting.named(point))
        except (ValueError, ArithmeticError) as error:
            errors.append(error)
        else:
            return point, checked_kind(made)
    raise errors[0]


def _defaults(build: Any, fitting: Fitting) -> dict[str, Any]:
    if not callable(build):
        raise InputError(
            f"build must be a function of the parameters that returns a model, but is a {type(build).__name__}"
        )
    signature = inspect.signature(build)
    try:
        signature.bind(**dict.fromkeys(fitting.bounds))
    except TypeError as error:
        raise InputError(
            f"build{signature} does not fit the parameters {', '.join(fitting.bounds)}: {error}"
        ) from None
    return {name: parameter.default for name, parameter in signature.parameters.items()}


def _carried_out(objective: Objective, first: Any, seed: int) -> dict[str, Any]:
    steps, results = plan(objective.fitting, first), None
    bar = tqdm(total=piece_count(objective.fitting), unit="piece", delay=5, leave=False, disable=None)
    with one_thread(), bar:
        while True:
            try:
                pieces, results = steps.send(results), []  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            for name, function, arguments in pieces:
                results.append(
                    function(
                        replace(objective, rng=Stream.of(seed, name), points=[], logliks=[]), **arguments
                    )
                )
                bar.update()
