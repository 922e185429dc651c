"""A model whose functions run from tapes, where they can be traced and agree with NumPy."""

import functools
import operator
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from models.arrays import Array, rows
from models.dynamics import Dynamics
from models.maps import Map
from models.model import Model
from models.operators import Operator
from models.signatures import Named
from models.tape.graph import Graph, Symbols, TooLarge, Untraceable
from models.tape.lowering import SCALED, Tape, lowered
from models.tape.machine import APPLY, EULER, RK4, play

_BUDGET = (2000, 60)  # operations: so many, and so many more for each component. Beyond it BLAS is as fast
# Of the probes, in the prior's deviations.
_SCALES = np.array([0.0, 0.01, 0.3, 1.0, 1.0, 1.0, 3.0, 10.0])[:, None]
NO_SCALARS = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Player:
    """A tape as a function of points (n, d), with a scheme for its steps."""

    tape: Tape
    scheme: int

    def flow(self, x: Array, step: float, count: int, time: float, inputs: Array | None) -> Array:
        dim, extra = self.widths
        scalars = NO_SCALARS if not extra else np.append(time, () if inputs is None else inputs)
        if x.shape[1] != dim or len(scalars) < extra:
            raise ValueError(f"expected points (n, {dim}) and the model's inputs, but got {x.shape}")
        return play(self.plain, rows(x), scalars, self.scheme, step, count).T

    def __call__(self, x: Array) -> Array:
        if np.ndim(x) == 2:
            return self.flow(x, 0.0, 1, 0.0, None)
        return self.flow(np.reshape(x, (-1, np.shape(x)[-1])), 0.0, 1, 0.0, None).reshape(
            *np.shape(x)[:-1], -1
        )

    @functools.cached_property
    def widths(self) -> list[int]:
        """Of the state and of the scalars."""
        return self.tape.sizes[:2].tolist()

    @functools.cached_property
    def plain(self) -> tuple[Array, Array, Array]:
        """Numba finds the type of a plain tuple much faster than that of a named one."""
        return self.tape.codes, self.tape.factors, self.tape.sizes


_lowered = functools.lru_cache(maxsize=8)(lowered)


def _traced(function: Callable[..., Any] | Named, model: Model) -> Tape:
    """Raises whatever keeps it from being traced."""
    dim, varies = model.dim, isinstance(function, Named)
    graph = Graph(_BUDGET[0] + _BUDGET[1] * dim)
    symbols = np.empty(dim + varies * (1 + model.input_dim), object)
    for row in range(len(symbols)):
        symbols[row] = graph.node("in", row)
    own = (
        function.at(symbols[dim], symbols[dim + 1 :].view(Symbols))
        if isinstance(function, Named)
        else function
    )
    given = list(symbols)
    (result,) = np.asarray(own(symbols[None, :dim].view(Symbols)))
    if graph.refusal:
        raise graph.refusal
    if any(map(operator.is_not, given, symbols)):
        raise Untraceable("it changes its argument")
    results = tuple(map(graph.number, result))
    tape = _lowered(tuple(graph.numbers), results, dim, len(symbols) - dim)
    x = model.prior_mean + _SCALES * (model.prior.std + 0.01) * np.random.default_rng(0).standard_normal(
        (8, dim)
    )
    for steps in (0.7, model.steps // 2, model.steps) if varies else (0,):
        time, u = (model.prior_time or 0.0) + steps * model.dt, model.example.u
        expected = np.asarray(
            (function.at(time, u) if isinstance(function, Named) else function)(x.copy()), float
        )
        slack = 1e-11 * np.abs(np.where(np.isfinite(expected), expected, 0.0)).max(axis=0)
        played = Player(tape, APPLY).flow(x, 0.0, 1, time, u)
        if not np.isclose(played, expected, 1e-9, slack, equal_nan=True).all():
            raise Untraceable("its compiled form gave other values")
    return tape


def _attempt(function: Callable[..., Any] | Named, model: Model) -> tuple[Tape | None, str]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return _traced(function, model), ""
    except TooLarge:
        return None, ""
    except Exception as error:
        cause = error.__cause__ or error
        text = str(cause).partition("\n")[0][:100]
        own = isinstance(cause, Untraceable)
        return None, text if own else f"a step of it cannot be recorded ({type(cause).__name__}: {text})"


def taped(model: Model) -> tuple[Model, str]:
    """The model for one run of a filter, and a line on what stays in NumPy.

    It is traced anew for each run, so a variable that its functions read may change between runs.
    """
    model, dynamics, sensor, reasons = replace(model, scratch={}), model.dynamics, model.sensor, {}
    if not model.compile or os.environ.get("FILTERBENCH_COMPILE") == "0":
        return model, ""
    if type(dynamics) in (Dynamics, Map) and not (dynamics.fast_rk4 and dynamics.integrator == "rk4"):
        name = "transition" if model.is_discrete else "drift"
        tape, reasons[name] = _attempt(dynamics.varying or dynamics.drift, model)
        scheme = APPLY if model.is_discrete else EULER if dynamics.integrator == "euler" else RK4
        model = replace(model, dynamics=replace(dynamics, player=tape and Player(tape, scheme)))
    if (
        sensor.at is None
        and sensor.noise is not None
        and (model.dim <= 10 or not isinstance(sensor.observe, Operator))
    ):
        tape, reason = _attempt(sensor.observe, model)
        player = tape and Player(tape, APPLY)
        # NumPy picks components without copying them, and an operator knows its own slope.
        stays = tape is None or isinstance(sensor.observe, Operator) or (tape.codes[:, 0] == SCALED).all()
        model = replace(
            model,
            sensor=replace(sensor, player=player, observe=player if player and not stays else sensor.observe),
        )
        reasons["sensor"] = "" if isinstance(sensor.observe, Operator) else reason
    lines = [
        f"the {name} runs in plain NumPy, which is slower, because {reason}"
        for name, reason in reasons.items()
        if reason
    ]
    return model, "; ".join(lines) if model.name == "custom" else ""
