"""A belief as plain arrays, which a file can hold without pickles."""

import dataclasses

from filters.core.beliefs import Belief, Ensemble, Mixture
from models.numerics.arrays import Array

_CARRIED = "carried."


def as_arrays(belief: Belief) -> dict[str, Array]:
    arrays = {each.name: getattr(belief, each.name) for each in dataclasses.fields(belief)}
    arrays.update({_CARRIED + name: array for name, array in arrays.pop("carried").items()})
    return {name: array for name, array in arrays.items() if array is not None}


def from_arrays(arrays: dict[str, Array]) -> Belief:
    """Other arrays may be among them, if their names have a dot."""
    carried = {
        name.removeprefix(_CARRIED): array for name, array in arrays.items() if name.startswith(_CARRIED)
    }
    parts = {name: array for name, array in arrays.items() if "." not in name}
    return (Ensemble if "points" in parts else Mixture)(**parts, carried=carried)
