"""PyTorch modules and JAX functions as NumPy functions."""

import contextlib
import functools
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from models.arguments.settings import InputError
from models.arguments.signatures import named
from models.layout import Layout
from models.numerics.arrays import Array

# PyTorch and JAX behind one small interface. Neither is imported unless the user's code has imported it.

_HOMES = {"torch": "torch", "jax": "jax", "jaxlib": "jax", "flax": "jax", "equinox": "jax"}
_LATEST_SINGLE = 1e4  # a later time loses over 0.001 in single precision
_ONE_GENERATOR = threading.RLock()  # PyTorch's belongs to the whole process
_LIBRARIES = (*_HOMES, "numpy", "scipy", "numba", "xarray", "pandas", "models")


def _home(value: Any) -> str:
    """The package that defines a module, a class, a function, or else the class of a value."""
    if inspect.ismodule(value):
        return value.__name__.partition(".")[0]
    owner = value if inspect.isroutine(value) else type(value)
    return str(getattr(owner, "__module__", "")).partition(".")[0]


def _is_own(module: Any) -> bool:
    """Whether it is neither installed nor a part of Python."""
    path = getattr(module, "__file__", None) or ""
    return (
        bool(path)
        and "-packages" not in path
        and _home(module) not in (*_LIBRARIES, *sys.stdlib_module_names)
    )


def _parts(value: Any) -> list[Any]:
    """What a value of the user's own refers to."""
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple):
        return [each for each in value if not isinstance(each, int | float | str)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value) and _home(value) not in _LIBRARIES:
        codes, names = [value.__code__], list[str]()
        for code in codes:
            codes += [each for each in code.co_consts if inspect.iscode(each)]
            names += code.co_names
        cells = []
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is still empty
                cells.append(cell.cell_contents)
        imported = [sys.modules.get(name) for name in names if name.partition(".")[0] in _HOMES]
        found = [*cells, *map(value.__globals__.get, names)]
        for each in found:  # a module of the user's own may hold the network, or another such module
            if inspect.ismodule(each) and _is_own(each):
                known = set(map(id, found))
                found += [
                    vars(each)[name]
                    for name in names
                    if name in vars(each) and id(vars(each)[name]) not in known
                ]
        return [*found, *imported, value.__defaults__ or ()]
    if hasattr(type(value), "named_parameters"):  # a PyTorch module
        if any(kind.__name__ == "ScriptModule" for kind in type(value).__mro__):  # it holds nothing in Python
            return [*value.parameters(), *value.buffers(), *value.children()]
        return list(vars(value).values())
    if any(kind.__module__.startswith("equinox") for kind in type(value).__mro__):
        return [*vars(value).values(), vars(type(value)).get("__call__")]
    if _home(value) in _LIBRARIES or inspect.ismodule(value) or inspect.isclass(value):
        if _home(value) in _HOMES and callable(value):
            return [getattr(value, "__wrapped__", None)]
        return []
    return [*getattr(value, "__dict__", {}).values(), vars(type(value)).get("__call__")]


def reachable(function: Any) -> list[Any]:
    """All that a function refers to, in a fixed order."""
    found, known = [function], {id(function)}
    for value in found:
        new = {id(part): part for part in _parts(value) if id(part) not in known}
        known.update(new)
        found += new.values()
    return found


class Framework:
    """`weights` are the framework's arrays that the function holds, with masks and indices."""

    weights: list[Any]
    is_single: bool

    def digest(self) -> str:
        digest = hashlib.sha256()
        for each in self.weights:
            parts = (each.real, each.imag) if "complex" in str(each.dtype) else (each,)
            digest.update(b"".join(self.to_numpy(part).tobytes() for part in parts))
        if not self.weights:
            return ""
        return digest.hexdigest()[:12]

    def array(self, values: Any) -> Any:
        raise NotImplementedError

    def to_numpy(self, array: Any) -> Array:
        raise NotImplementedError

    def joined(self, arrays: list[Any]) -> Any:
        """Along their last axis."""
        raise NotImplementedError

    def vmap(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        raise NotImplementedError

    def jvp(self, function: Callable[[Any], Any], x: Any, direction: Any) -> Any:
        raise NotImplementedError

    def seeded(self, seed: int) -> Any:
        """A context in which the framework's own draws follow from the seed. It gives its generator or key."""
        raise NotImplementedError

    def evaluating(self) -> Any:
        """The context in which the function is called."""
        raise NotImplementedError


class Torch(Framework):
    """The precision and the device are those of the weights. Modules run in evaluation mode."""

    def __init__(self, values: list[Any]) -> None:
        self._torch = torch = sys.modules["torch"]
        self._modules = [value for value in values if isinstance(value, torch.nn.Module)]
        self.weights = [value for value in values if isinstance(value, torch.Tensor)]
        reals = [each for each in self.weights if each.is_floating_point()]
        first = reals[0] if reals else torch.zeros(0, dtype=torch.float64)
        self._like = {"dtype": first.dtype, "device": first.device}
        self.is_single = first.dtype != torch.float64

    def array(self, values: Any) -> Any:
        if np.ndim(values) == 0 and abs(values) > _LATEST_SINGLE:
            return self._torch.tensor(values, dtype=self._torch.float64, device=self._like["device"])
        return self._torch.from_numpy(np.array(values, "f" if self.is_single else "d", order="C")).to(
            **self._like
        )

    def to_numpy(self, array: Any) -> Array:
        return array.detach().to("cpu", self._torch.float64).numpy()

    def joined(self, arrays: list[Any]) -> Any:
        return self._torch.cat(arrays, -1)

    def vmap(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return self._torch.vmap(function)

    def jvp(self, function: Callable[[Any], Any], x: Any, direction: Any) -> Any:
        return self._torch.func.jvp(function, (x,), (direction,))

    @contextlib.contextmanager
    def seeded(self, seed: int) -> Iterator[Any]:
        with _ONE_GENERATOR, self._torch.random.fork_rng(devices=[]):
            yield self._torch.manual_seed(seed)

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        training = [module for module in self._modules if getattr(module, "training", False)]
        try:
            for module in training:
                module.training = False
            with self._torch.no_grad():
                yield
        finally:
            for module in training:
                module.training = True


class Jax(Framework):
    """In double precision, unless the function holds arrays in single precision."""

    def __init__(self, values: list[Any]) -> None:
        self._jax = jax = sys.modules["jax"]
        arrays = [value for value in values if isinstance(value, jax.Array)]
        self.weights = [each for each in arrays if not jax.dtypes.issubdtype(each.dtype, jax.dtypes.prng_key)]
        self.is_single = any(each.dtype.kind == "f" and each.dtype != np.float64 for each in self.weights)

    def array(self, values: Any) -> Any:
        return self._jax.device_put(np.asarray(values, "f" if self.is_single else "d", order="C"))

    def to_numpy(self, array: Any) -> Array:
        return np.array(array, np.float64)

    def joined(self, arrays: list[Any]) -> Any:
        return self._jax.numpy.concatenate(arrays, -1)

    def vmap(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return self._jax.vmap(function)

    def jvp(self, function: Callable[[Any], Any], x: Any, direction: Any) -> Any:
        return self._jax.jvp(function, (x,), (direction,))

    def seeded(self, seed: int) -> Any:
        return contextlib.nullcontext(self._jax.random.key(seed))

    def evaluating(self) -> Any:
        if self.is_single:
            return contextlib.nullcontext()
        return self._jax.enable_x64(True)


def framework_of(function: Any) -> Framework | None:
    """The one that a function refers to, if any."""
    if not sys.modules.keys() & _HOMES.keys():
        return None
    values = reachable(function)
    homes = {_HOMES.get(_home(value)) for value in values}
    homes |= {_HOMES.get(str(kind.__module__).partition(".")[0]) for kind in type(function).__mro__}
    if "torch" in homes:
        return Torch(values)
    if "jax" in homes:
        return Jax(values)
    return None


# A PyTorch module or a JAX function as a NumPy function of flat states, with exact derivatives.

_WAYS = (
    "plain",
    "batch",
    "each",
)  # NumPy arrays as they are; a batch of states; one state at a time, by vmap


class FrameworkFunction:
    """The first call that succeeds decides how the function is called. It asks for `t` and `u` as the user's does."""

    def __init__(self, name: str, function: Any, framework: Framework, layout: Layout | None) -> None:
        functools.update_wrapper(self, getattr(function, "forward", function), updated=())
        self.framework, self._function, self._way = framework, function, ""
        self._masked, self._layout = layout, layout and layout.unmasked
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
            if way == "plain":
                return np.concatenate(parts, -1)
            return self.framework.joined(parts)

        if way != "each":
            return flat
        return self.framework.vmap(flat)

    def _values(self, x: Array, arguments: tuple[Any, ...], keywords: dict[str, Any], way: str) -> Any:
        with self.framework.evaluating():
            function = self._of_states(arguments, keywords, way)
            if way == "plain":
                return function(x)
            return self.framework.to_numpy(function(self._given(x, way)))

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
        if np.allclose(batch, each, rtol=0, atol=slack, equal_nan=True):
            return "batch"
        return "each"

    def __call__(self, *arguments: Any, **keywords: Any) -> Array:
        x = np.asarray(arguments[self._place])
        points = self._with_land(x.reshape(-1, x.shape[-1]))
        self._way = self._way or self._chosen_way(points, arguments, keywords)
        values = self._without_land(self._values(points, arguments, keywords, self._way))
        return values.reshape(*x.shape[:-1], *values.shape[1:])

    def _with_land(self, x: Array) -> Array:
        return self._masked.with_land(x) if self._masked else x

    def _without_land(self, values: Array) -> Array:
        return self._masked.without_land(values) if self._masked and self._is_move else values

    @property
    def is_single(self) -> bool:
        return self.framework.is_single

    def with_tangent(self, *arguments: Any, **keywords: Any) -> Array:
        """From states and directions side by side (n, 2d), their values and derivatives side by side."""
        framework = self.framework
        with framework.evaluating():
            x, directions = (
                framework.array(self._with_land(each)) for each in np.split(arguments[self._place], 2, axis=1)
            )
            results = framework.jvp(self._of_states(arguments, keywords, self._way), x, directions)
            return np.hstack([self._without_land(framework.to_numpy(each)) for each in results])


class FrameworkSimulator:
    """A `sample_transition` whose framework draws the noise, from a seed that the run's generator gives.

    It is tried with NumPy's arrays and generator, then with the framework's arrays, and then with its generator too.
    """

    def __init__(self, function: Any, framework: Framework) -> None:
        functools.update_wrapper(self, getattr(function, "forward", function), updated=())
        self.framework, self._function, self._way = framework, function, -1
        roles = named("sample_transition", self, "x, rng", input_dim=1).roles
        self._state, self._rng = (index for index, role in enumerate(roles) if not role)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if self._way >= 0:
            return self._drawn(arguments, keywords, self._way)
        errors, rng = [], arguments[self._rng]
        position = rng.bit_generator.state
        for way in range(3):
            rng.bit_generator.state = position
            try:
                result = self._drawn(arguments, keywords, way)
            except Exception as error:
                errors.append(error)
                continue
            self._way = way
            return result
        raise errors[-1]

    def _drawn(self, arguments: tuple[Any, ...], keywords: dict[str, Any], way: int) -> Any:
        framework, given, rng = self.framework, list(arguments), arguments[self._rng]
        # A function that draws from NumPy's generator gets the numbers that it would get without a framework.
        position = rng.bit_generator.state
        seed = int(rng.integers(2**31))
        if way == 0:
            rng.bit_generator.state, given[self._state] = position, _mapped(np.copy, given[self._state])
        with framework.evaluating(), framework.seeded(seed) as generator:
            if way > 0:
                given = [each if each is rng else _mapped(framework.array, each) for each in given]
                keywords = {key: framework.array(value) for key, value in keywords.items()}
            if way > 1:
                given[self._rng] = generator
            result = self._function(*given, **keywords)
        if rng.bit_generator.state == position:
            rng.integers(2**31)
        return _mapped(
            lambda each: each if isinstance(each, np.ndarray) else framework.to_numpy(each), result
        )


def _mapped(function: Callable[[Any], Any], fields: Any) -> Any:
    if isinstance(fields, Mapping):
        return {name: function(each) for name, each in fields.items()}
    return function(fields)


def _check_shapes(name: str, result: Any, fields: dict[str, Any]) -> None:
    given = None
    if isinstance(result, Mapping):
        given = {key: tuple(value.shape) for key, value in result.items()}
    if given != (wanted := {key: tuple(value.shape) for key, value in fields.items()}):
        raise InputError(f"the result of {name} must have the shapes {wanted}, but has {given}")
