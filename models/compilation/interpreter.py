"""A model whose functions run from tapes, which are compared with the functions while they are in use."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from models.arguments.signatures import Named
from models.compilation.lowering import lowered
from models.compilation.machine import APPLY, EULER, RK4, play
from models.compilation.purity import pure
from models.compilation.tracing import Graph, Symbols, TooLarge, Untraceable, as_symbols, refuse
from models.dynamics import Dynamics, Map
from models.frameworks import FrameworkFunction
from models.model import Model
from models.numerics.arrays import Array, rows
from models.sensors.operators import Operator

_MOST_NODES = (4000, 120)  # so many, and so many more for each component. Beyond that BLAS is as fast
_CHECK_EVERY = 127  # calls, after calls 1, 2, 4 and so on. A prime, so that checks meet each stage of a step
_NO_SCALARS = np.zeros(0)


def traced(function: Named, dim: int, input_dim: int) -> tuple[Graph, Array]:
    """Its graph, whose first nodes are the state, the time and the inputs. And the nodes of its results."""
    graph = Graph(_MOST_NODES[0] + _MOST_NODES[1] * dim)
    inputs = Symbols(graph, [graph.node("input", row) for row in range(dim + 1 + input_dim)])
    points = inputs[None, :dim].copy()
    with pure(function.function), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        (result,) = as_symbols(graph, function.at(inputs[dim], inputs[dim + 1 :])(points)).nodes  # type: ignore[arg-type]
    if not np.array_equal(points.nodes[0], inputs.nodes[:dim]):
        refuse("it changes its argument")
    return graph, result


class Interpreter:
    """A function of points (n, d) as a tape, with a `scheme` for its steps. Making one may raise Untraceable.

    If the tape ever disagrees with the function, `mismatch` says where. Its results must then be thrown away.
    """

    def __init__(self, function: Named, dim: int, input_dim: int, scheme: int) -> None:
        self.function, self.scheme, self.mismatch = function, scheme, ""
        self._dim, self._calls, self._next_check = dim, 0, 1
        self._last: tuple[Array, float, Array | None] | None = None
        self._scalars = 1 + input_dim if function.varies else 0
        graph, result = traced(function, dim, input_dim)
        tape, is_exact = lowered(tuple(graph.numbers), tuple(result.tolist()), dim, self._scalars)
        # Numba finds the type of a plain tuple much faster than that of a named one.
        self.tape = tape.codes, tape.factors, tape.sizes
        self._is_exact = is_exact and graph.is_exact
        self.only_picks = bool((result <= dim + input_dim).all())

    def flow(self, x: Array, step: float, count: int, time: float, inputs: Array | None) -> Array:
        result = self._played(x, time, inputs, self.scheme, step, count)
        self.watch(x, time + step * max(count - 1, 0), inputs)
        return result

    def watch(self, x: Array, time: float = 0.0, inputs: Array | None = None) -> None:
        """Take note of points that the tape has met, and check them if that is due."""
        self._calls, self._last = self._calls + 1, (x, time, inputs)
        if self._calls == self._next_check:
            self._next_check += min(self._calls, _CHECK_EVERY)
            self.check(x, time, inputs)

    def __call__(self, x: Array) -> Array:
        if np.ndim(x) == 2:
            return self.flow(x, 0.0, 1, 0.0, None)
        flat = self.flow(np.reshape(x, (-1, np.shape(x)[-1])), 0.0, 1, 0.0, None)
        return flat.reshape(*np.shape(x)[:-1], -1)

    def _played(self, x: Array, time: float, inputs: Array | None, *stepping: Any) -> Array:
        scalars = _NO_SCALARS
        if self._scalars:
            scalars = np.append(time, () if inputs is None else inputs)
        if x.shape[1] != self._dim or len(scalars) < self._scalars:
            raise ValueError(f"expected points (n, {self._dim}) and the model's inputs, but got {x.shape}")
        return play(self.tape, rows(x), scalars, *stepping).T

    def check(self, x: Array, time: float, inputs: Array | None) -> None:
        """Compare the tape with the function at a few of these points: the extremes of one component, and the last."""
        if self.mismatch or not len(x):
            return
        column = x[:, self._calls % self._dim]
        points = np.asfortranarray(x[np.array([column.argmin(), column.argmax(), -1])], np.float64)
        played = self._played(points, time, inputs, APPLY, 0.0, 1)
        with np.errstate(all="ignore"):
            try:
                expected = np.asarray(self.function.at(time, inputs)(points.copy(order="F")), np.float64)
            except Exception:  # the run in NumPy will raise it again
                expected = np.zeros(0)
            if expected.shape != played.shape or not self._agree(played, expected, points):
                self.mismatch = "its compiled form gave other values"
                if self._scalars:
                    self.mismatch += f" at time {time:g}"

    def check_last(self) -> None:
        if self._last:
            self.check(*self._last)

    def _agree(self, played: Array, expected: Array, points: Array) -> bool:
        if (same := (played == expected) | ((played != played) & (expected != expected))).all():
            return True
        # Even NumPy's own functions may round differently for another layout of the same points.
        if self._is_exact:
            size = np.abs(expected)
        else:
            size = np.abs(np.hstack([expected, points])).max(axis=1)[:, None]
        return bool((same | (np.abs(played - expected) <= 1e-11 * size)).all())


def _attempt(function: Named, model: Model, scheme: int) -> tuple[Interpreter | None, str]:
    """Or else the reason why not, if that is worth telling."""
    if isinstance(function.function, FrameworkFunction):
        return None, ""
    try:
        return Interpreter(function, model.dim, model.input_dim, scheme), ""
    except TooLarge:
        return None, ""
    except Exception as error:
        cause = error.__cause__ or error
        text = str(cause).partition("\n")[0][:100]
        if isinstance(cause, Untraceable):
            return None, text
        return None, f"a step of it cannot be recorded ({type(cause).__name__}: {text})"


def _of_state(name: str, function: Callable[..., Any]) -> Named:
    return Named(name, function, ("",))


def _note(name: str, reason: str) -> str:
    return f"the {name} runs in plain NumPy, which is slower, because {reason}"


def may_compile(model: Model) -> bool:
    """Whether both the model and the environment allow its functions to be traced."""
    return model.compile and os.environ.get("FILTERBENCH_COMPILE") != "0"


def compiled_model(model: Model) -> tuple[Model, str]:
    """The model for one run of a filter, and a line on what stays in NumPy.

    It is traced anew for each run, so a variable that its functions read may change between runs.
    """
    dynamics, sensor, notes = model.dynamics, model.sensor, []
    if not may_compile(model):
        return model, ""
    if type(dynamics) in (Dynamics, Map) and not (dynamics.fast_rk4 and dynamics.integrator == "rk4"):
        name = "transition" if model.is_discrete else "drift"
        if model.is_discrete:
            scheme = APPLY
        else:
            scheme = {"euler": EULER, "rk4": RK4}[dynamics.integrator]
        interpreter, reason = _attempt(dynamics.varying or _of_state(name, dynamics.drift), model, scheme)
        model = replace(model, dynamics=replace(dynamics, interpreter=interpreter))
        if reason:
            notes.append(_note(name, reason))
    is_operator = isinstance(sensor.observe, Operator)
    if sensor.at is None and sensor.noise is not None and (model.dim <= 10 or not is_operator):
        interpreter, reason = _attempt(_of_state("sensor", sensor.observe), model, APPLY)
        # NumPy picks components without copying them, and an operator knows its own slope.
        is_faster = interpreter is not None and not is_operator and not interpreter.only_picks
        observe: Any = interpreter if is_faster else sensor.observe
        model = replace(model, sensor=replace(sensor, interpreter=interpreter, observe=observe))
        if reason and not is_operator:
            notes.append(_note("sensor", reason))
    return model, "; ".join(notes) if model.name == "custom" else ""


def mismatch_in(model: Model) -> str:
    """After a run: a line on a tape of this model that has disagreed with its function, or nothing."""
    for interpreter in filter(None, (model.dynamics.interpreter, model.sensor.interpreter)):
        interpreter.check_last()
        if interpreter.mismatch:
            return (
                _note(interpreter.function.name, interpreter.mismatch) + ". The work was done again in NumPy"
            )
    return ""
