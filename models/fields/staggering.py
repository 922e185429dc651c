"""Which of a layout's axes run in the same direction, as `x` and `x_u` do on a staggered grid."""

from itertools import takewhile

from models.arguments.settings import InputError


def _shared_start(first: str, second: str) -> int:
    pairs = zip(first.lower(), second.lower(), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def directions_of(variables: dict[str, tuple[str, ...]]) -> dict[str, str]:
    """For each axis, the one with the shortest name in its direction.

    Two axes can share a direction if no variable has both. They do if their names begin alike.
    """
    names = list(dict.fromkeys(dim for dims in variables.values() for dim in dims))
    directions: dict[str, str] = {}
    for name in sorted(names, key=len):
        crossing = {directions.get(dim) for dims in variables.values() if name in dims for dim in dims}
        alike = {other: _shared_start(name, other) for other in directions.values() if other not in crossing}
        directions[name] = max(alike, key=alike.__getitem__) if any(alike.values()) else name
    if max(map(len, variables.values())) < len(set(directions.values())):
        raise InputError(
            f"one of a layout's variables must have an axis in each direction, but they have {variables}. "
            "Axes in one direction need names that begin alike, such as x and x_u"
        )
    return {name: directions[name] for name in names}
