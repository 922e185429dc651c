"""The stage in which a method learns, once for each cell."""

import copy
import inspect
import itertools
import time
from collections.abc import Mapping

import numpy as np

from filters import Filter
from models import InputError, Model, Stream
from models.model import in_use
from models.numerics.arrays import Array
from models.numerics.counters import Counters

_FIRST_SEED = 2**62 + 1  # a sweep's seeds end at 2⁶²
COST = ".cost"  # among the arrays: the CPU seconds and the model steps that training took


def trains(method: Filter) -> bool:
    """A user's filter may have a setting or a helper of that name, which means something else."""
    train = type(method).train
    return callable(train) and train is not Filter.train and len(inspect.signature(train).parameters) == 4


def training(method: Filter, model: Model) -> dict[str, Array]:
    """What `train` returns, checked, and with its cost."""
    counters, began = Counters(), time.process_time()
    simulations = map(in_use(model, counters=counters).simulate, itertools.count(_FIRST_SEED))
    result = method.train(
        in_use(model.private(), counters=counters), simulations, Stream.of(_FIRST_SEED, "training")
    )
    if not isinstance(result, Mapping):
        raise InputError(f"train must return a dict of arrays, but returned {type(result).__name__}")
    arrays = {}
    for name, value in result.items():
        arrays[name] = np.array(value.detach().cpu().numpy() if hasattr(value, "detach") else value)
        if not isinstance(name, str) or arrays[name].dtype.kind not in "biufc":
            raise InputError(
                f"train must return arrays of numbers by name, but {name!r} is {type(value).__name__}"
            )
    return {**arrays, COST: np.array([time.process_time() - began, counters.model_steps])}


def with_trained(method: Filter, arrays: Mapping[str, Array]) -> Filter:
    """A copy with arrays of its own, so that one run cannot change those of another."""
    method, copies = copy.copy(method), {name: array.copy() for name, array in arrays.items() if name != COST}
    object.__setattr__(method, "trained", copies)
    return method


def ready(method: Filter, model: Model, given: object) -> Filter:
    """For Python callers. If the method was `given` as one that has been trained, it is not trained again."""
    if not trains(method):
        return method
    return with_trained(method, getattr(given, "trained", None) or training(method, model))
