"""A PyTorch module or a JAX function as a NumPy function of flat states, with exact derivatives."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from models.arguments.settings import InputError
from models.arguments.signatures import named
from models.fields.layout import Layout
from models.numerics.arrays import Array
from models.numerics.tally import TALLY
from models.outside.frameworks import Framework

_WAYS = (
    "plain",
    "batch",
    "each",
)  # NumPy arrays as they are; a batch of states; one state at a time, by vmap


class FrameworkFunction:
    """The first call that succeeds decides how the function is called. It asks for `t` and `u` as the user's does."""

    def __init__(self, name: str, function: Any, framework: Framework, layout: Layout | None) -> None:
        functools.update_wrapper(self, getattr(function, "forward", function), updated=())
        self.framework, self._function, self._layout, self._way = framework, function, layout, ""
        self._name, self._is_move = name, name in ("drift", "transition")
        self._place = named(name, self, "x", input_dim=1).roles.index("")

    def _of_states(
        self, arguments: tuple[Any, ...], keywords: dict[str, Any], way: str
    ) -> Callable[[Any], Any]:
        """The function of flat states (n, d) alone."""
        convert: Any = (lambda value: value) if way == "plain" else self.framework.array
        before, after = (
            list(map(convert, part)) for part in (arguments[: self._place], arguments[self._place + 1 :])
        )
        keywords, layout = {key: convert(value) for key, value in keywords.items()}, self._layout

        def flat(x: Any) -> Any:
            if layout is None:
                return self._function(*before, x, *after, **keywords)
            fields = layout.split(x)
            shaped = fields if layout.is_dataset else next(iter(fields.values()))
            result = self._function(*before, shaped, *after, **keywords)
            if self._is_move:
                _check_shapes(
                    self._name, result if layout.is_dataset else dict.fromkeys(fields, result), fields
                )
            if not isinstance(result, Mapping):
                return result.reshape(*x.shape[:-1], -1)
            parts = [
                result[name].reshape(*x.shape[:-1], -1) for name in (fields if self._is_move else result)
            ]
            return np.concatenate(parts, -1) if way == "plain" else self.framework.joined(parts)

        return self.framework.vmap(flat) if way == "each" else flat

    def _values(self, x: Array, arguments: tuple[Any, ...], keywords: dict[str, Any], way: str) -> Any:
        with self.framework.evaluating():
            function = self._of_states(arguments, keywords, way)
            return function(x) if way == "plain" else self.framework.to_numpy(function(self._given(x, way)))

    def _given(self, x: Array, way: str) -> Any:
        """A function that JAX has compiled takes NumPy's arrays faster than they can be converted."""
        if way == "batch" and hasattr(self._function, "lower"):
            return np.asarray(x, "f" if self.is_single else "d", order="C")
        return self.framework.array(x)

    def _chosen_way(self, x: Array, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> str:
        """A batch is faster than vmap, but a function of one state may mix a batch's states without an error."""
        count = 3 if x.shape[1] != 3 else 4
        probes = x[0] + 0.1 * np.arange(count)[:, None] * (np.abs(x[0]) + 1)
        found: dict[str, Any] = {}
        for way in _WAYS:
            try:
                found[way] = self._values(probes.copy(), arguments, keywords, way)
            except Exception as error:
                found[way] = error
            if way == "plain" and isinstance(found[way], np.ndarray):
                return way
        batch, each = found["batch"], found["each"]
        if isinstance(each, Exception):
            if isinstance(batch, Exception):
                raise batch
            return "batch"
        if isinstance(batch, Exception) or batch.shape != each.shape:
            return "each"
        slack = (1e-5 if self.is_single else 1e-12) * np.abs(np.nan_to_num(each)).max()
        return "batch" if np.allclose(batch, each, rtol=0, atol=slack, equal_nan=True) else "each"

    def __call__(self, *arguments: Any, **keywords: Any) -> Array:
        x = np.asarray(arguments[self._place])
        points, began = x.reshape(-1, x.shape[-1]), _other_threads_seconds()
        self._way = self._way or self._chosen_way(points, arguments, keywords)
        values = self._values(points, arguments, keywords, self._way)
        TALLY.outside_seconds += max(_other_threads_seconds() - began, 0.0)
        return values.reshape(*x.shape[:-1], *values.shape[1:])

    @property
    def is_single(self) -> bool:
        return self.framework.is_single

    def with_tangent(self, *arguments: Any, **keywords: Any) -> Array:
        """From states and directions side by side (n, 2d), their values and derivatives side by side."""
        framework = self.framework
        with framework.evaluating():
            x, directions = map(framework.array, np.split(arguments[self._place], 2, axis=1))
            results = framework.jvp(self._of_states(arguments, keywords, self._way), x, directions)
            return np.hstack([framework.to_numpy(each) for each in results])


def _check_shapes(name: str, result: Any, fields: dict[str, Any]) -> None:
    given = (
        {key: tuple(value.shape) for key, value in result.items()} if isinstance(result, Mapping) else None
    )
    if given != (wanted := {key: tuple(value.shape) for key, value in fields.items()}):
        raise InputError(f"the result of {name} must have the shapes {wanted}, but has {given}")


def _other_threads_seconds() -> float:
    """Both frameworks compute in threads of their own, which the calling thread's clock does not see."""
    return time.process_time() - time.thread_time()
