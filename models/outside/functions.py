"""A PyTorch module or a JAX function as a NumPy function of flat states, with exact derivatives."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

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
            if not isinstance(result, Mapping):
                return result.reshape(*x.shape[:-1], -1)
            names = layout.variables if set(result) == set(layout.variables) else result
            parts = [result[name].reshape(*x.shape[:-1], -1) for name in names]
            return np.concatenate(parts, -1) if way == "plain" else self.framework.joined(parts)

        return self.framework.vmap(flat) if way == "each" else flat

    def _values(self, x: Array, arguments: tuple[Any, ...], keywords: dict[str, Any], way: str) -> Any:
        with self.framework.evaluating():
            function = self._of_states(arguments, keywords, way)
            return (
                function(x) if way == "plain" else self.framework.to_numpy(function(self.framework.array(x)))
            )

    def _chosen_way(self, x: Array, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> str:
        """The first in which each state gets a row of its own. If there is none, the error of a batch is raised."""
        probes = x[0] * (1 + 0.01 * np.arange(3 if x.shape[1] != 3 else 4))[:, None] + 0.01 * np.eye(
            1, x.shape[1]
        )
        errors: dict[str, Exception] = {}
        for way in _WAYS:
            try:
                together, alone = (
                    self._values(each.copy(), arguments, keywords, way) for each in (probes, probes[-1:])
                )
            except Exception as error:
                errors[way] = error
                continue
            if way == "plain" and isinstance(together, np.ndarray):
                return way
            if way != "plain" and together.shape == (len(probes), *alone.shape[1:]) and alone.shape[0] == 1:
                slack = 1e-4 * np.abs(np.nan_to_num(together)).max()
                if np.allclose(together[-1:], alone, rtol=0, atol=slack, equal_nan=True):
                    return way
        raise errors.get("batch", ValueError("a state's result depends on the other states of the batch"))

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


def _other_threads_seconds() -> float:
    """Both frameworks compute in threads of their own, which the calling thread's clock does not see."""
    return time.process_time() - time.thread_time()
