"""The search for the maximum of the likelihood, and for its profiles."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.fitting import PROFILE_POINTS
from pipeline.fitting.objective import EDGE, Objective, Results, reflected

# Climbing a function on the unit cube, with each coordinate in units of the peak's own width.
#
# Bounds are often thousands of times as wide as the peak, and by another factor for each parameter.
# The optimisers are SciPy's: L-BFGS-B where the function is smooth, and else COBYQA (Ragonneau and Zhang).

Function = Callable[[Array], float]
WIDEST = 0.1  # share of the cube; a flat coordinate gets this width
_BENDS = 1.0, 60.0  # second differences that stand clear of the noise, and are still near the peak
_FAR = 50.0  # ratio of the first difference to the second


def _cost(function: Function, point: Array, level: float, widths: Array) -> Function:
    def cost(z: Array) -> float:
        # Far from the peak it is as steep as a cliff.
        return min(10 * math.asinh((level - function(point + widths * z)) / 10), 500.0)

    return cost


def climb(
    function: Function, point: Array, level: float, widths: Array, radii: tuple[float, float], most: int
) -> None:
    """The function remembers the points. `level` is its value near the start, and the radii are in widths."""
    from scipy.optimize import Bounds, minimize  # slow to import, and most commands fit nothing

    options = {"initial_tr_radius": radii[0], "final_tr_radius": radii[1], "maxfev": most}
    bounds, cost = Bounds(-point / widths, (1 - point) / widths), _cost(function, point, level, widths)
    minimize(cost, np.zeros(len(point)), method="COBYQA", bounds=bounds, options=options)


def ascend(function: Function, point: Array, level: float, widths: Array, flat: float) -> bool:
    """The same by gradients, in far fewer runs. True if it has ended where no slope is over `flat`, in widths."""
    from scipy.optimize import Bounds, minimize

    options = {"gtol": flat, "ftol": 0.0, "eps": 1e-4, "maxls": 12, "maxfun": 40 * (len(point) + 1)}
    bounds, cost = Bounds(-point / widths, (1 - point) / widths), _cost(function, point, level, widths)
    found = minimize(cost, np.zeros(len(point)), method="L-BFGS-B", bounds=bounds, options=options)
    return bool(
        found.success and np.abs(np.clip(found.x - found.jac, bounds.lb, bounds.ub) - found.x).max() <= flat
    )


def widths_at(function: Function, point: Array, level: float, guesses: Array) -> Array:
    """For each coordinate, the deviation of a Gaussian whose logarithm bends as the function does."""
    return np.array([_width(function, point, level, axis, guess) for axis, guess in enumerate(guesses)])


def _width(function: Function, point: Array, level: float, axis: int, width: float) -> float:
    place, unit = point[axis], np.eye(len(point))[axis]
    for _ in range(10):
        step = min(2 * width, WIDEST)
        if place < step:
            first = 0
        elif place > 1 - step:
            first = -2
        else:
            first = -1
        low, middle, high = (
            function(point + k * step * unit) if k else level for k in range(first, first + 3)
        )
        bend = abs(low - 2 * middle + high)
        if math.isfinite(bend) and _BENDS[0] < bend < abs(high - low) / _FAR:
            # The peak is many widths away, so the top of this parabola is worth a try.
            function(point + (first + 1 + (high - low) / (2 * bend)) * step * unit)
        width = step / math.sqrt(np.clip(bend, 1e-2, 1e4) if math.isfinite(bend) else 100.0)
        if _BENDS[0] <= bend <= _BENDS[1] or (step == WIDEST and bend < _BENDS[0]):
            break
    return float(np.clip(width, 1e-14, WIDEST))


# A smooth surface through noisy log-likelihoods: a local cubic, fitted by weighted ridge regression.
#
# Around a centre, a point is centre + axes·z. The axes are scaled so that the surface is about −|z|²/2.

# The surface's own error, by distance and by depth. These sizes were chosen by hand.
_QUARTIC, _DEEP = 0.01, 0.1
_PRIOR_STDS = (1e6, 5.0, 0.7, 0.1)  # of the terms of each degree, around those of −|z|²/2
_MOST_CUBIC = 8  # parameters; with more there are too many cubic terms
_REACH = 2.5  # how far the surface is trusted
_WIDEST = 0.3  # an axis, as a share of the cube


class Peak(NamedTuple):
    """The surface's highest point, its height, its gain over the centre, and its curvature in z."""

    point: Array
    loglik: float
    gain: float
    curvature: Array


def peak(points: Array, logliks: Array, centre: Array, axes: Array, noise: float) -> Peak:
    """Within the cube and near the centre. `axes` is (p, k), and all points must lie in their span."""
    finite, size = np.isfinite(logliks), axes.shape[1]
    if not finite.any():
        return Peak(centre, -np.inf, 0.0, np.eye(size))
    z, logliks = (points[finite] - centre) @ np.linalg.pinv(axes).T, logliks[finite]
    degrees = range(4 if size <= _MOST_CUBIC else 3)
    terms = [
        each for degree in degrees for each in itertools.combinations_with_replacement(range(size), degree)
    ]
    powers = np.array([np.bincount(np.array(term, int), minlength=size) for term in terms])

    def features(z: Array) -> Array:
        return (z[..., None, :] ** powers).prod(axis=-1)

    squares = np.square(z).sum(axis=1)
    near = logliks[squares <= max(_REACH**2, squares.min())]
    depths, scale = np.maximum(near.max() - logliks, 0.0), max(float(np.median(near.max() - near)), 1.0)
    own_errors = np.hypot(_QUARTIC * scale * squares**2, _DEEP * np.maximum(depths - 2, 0))
    errors = np.hypot(np.hypot(noise, 0.01), own_errors)
    stds = scale * np.array([_PRIOR_STDS[len(term)] for term in terms])
    usual = -0.5 * ((powers.sum(axis=1) == 2) & (powers.max(axis=1) == 2))
    design = np.vstack([features(z) / errors[:, None], np.diag(1 / stds)])
    fitted = np.linalg.lstsq(design, np.concatenate([(logliks - near.max()) / errors, usual / stds]))[0]
    inside = [
        {"type": "ineq", "fun": lambda z: np.concatenate([centre + axes @ z, 1 - centre - axes @ z])},
        {"type": "ineq", "fun": lambda z: _REACH**2 - z @ z},
    ]
    from scipy.optimize import minimize  # slow to import, and most commands fit nothing

    found = minimize(
        lambda z: -features(z) @ fitted / scale, np.zeros(size), method="SLSQP", constraints=inside
    ).x
    if not (features(found) @ fitted > fitted[0] and found @ found < 1.1 * _REACH**2):
        found = np.zeros(size)
    curvature = np.zeros((size, size))
    for term, coefficient in zip(terms, fitted, strict=True):
        if len(term) == 2:
            curvature[term] -= coefficient
            curvature[term[::-1]] -= coefficient
    height = float(features(found) @ fitted)
    return Peak(np.clip(centre + axes @ found, 0, 1), near.max() + height, height - fitted[0], curvature)


def rescaled(axes: Array, curvature: Array) -> tuple[Array, float]:
    """Axes that make the curvature 1, and the largest factor by which one has changed."""
    values, vectors = np.linalg.eigh(curvature)
    directions, lengths, _ = np.linalg.svd(axes @ vectors / np.sqrt(np.clip(values, 1 / 9, 100)))
    new = directions * np.minimum(lengths, _WIDEST)
    return new, float(np.exp(np.abs(np.log(np.linalg.svdvals(np.linalg.solve(axes, new)))).max()))


# The pieces of a maximum-likelihood fit: a start, the summit, and one side of a profile.
#
# Where the likelihood is noisy, a start has one seed throughout, and a surface through fresh seeds finishes the climb.

Z95 = 1.959964  # the profile has fallen by Z95²/2 at the ends of a 95% interval
EXACT = 1e-4  # noise below which a likelihood counts as exact
_REPEATS = 5  # seeds at the estimate: the noise is then known to about a third
_ROUNDS = 6, 20  # of the surface, and the most while its shape keeps changing, as along a narrow ridge
_SETTLED = 0.05  # its gain in one round
_MISS = 3.5  # deviations of the noise by which a run may miss the surface
_CLIMBS = 12  # of one start, each with the widths measured anew
_FLAT = 2e-4  # a slope, which in a peak's own widths is also the distance to its top
_RESOLVED = 0.01  # share of the cube: the surface finds a noisy peak of this width from the first climb's end


def start(objective: Objective, first: Array | None) -> Results:
    """Climb from the best of some scattered points, of which `first` is one."""
    from scipy.stats import qmc  # slow to import, and most workers never fit

    size, seed = len(objective.fitting.bounds), objective.seed()
    scattered = qmc.LatinHypercube(size, seed=objective.seed())
    for point in [] if first is None else [first]:
        objective(point, seed)
    for _ in range(4):
        for point in scattered.random(2 * size + 1):
            objective(point, seed)
        if (level := max(objective.logliks)) > -math.inf:
            break
    else:
        cause = objective.refusal or "the filter broke down"
        raise InputError(f"no point between the bounds has a finite likelihood: {cause}")
    is_noisy = not abs(objective(objective.best()[0]) - level) < EXACT
    objective.logliks[-1] = level  # all values are of one seed
    function, widths = partial(objective, seed=seed), np.full(size, WIDEST / 2)
    if is_noisy:
        climb(function, *objective.best(), np.ones(size), (0.15, 0.02), 6 * size + 2)
    coarse = len(objective.points)
    for count in range(_CLIMBS):
        point, level = objective.best()
        widths = widths_at(function, point, level, widths)
        if is_noisy and not count and widths.min() > _RESOLVED:
            break
        if is_noisy:
            climb(function, *objective.best(), widths, (2.0, 0.3), 12 * size)
        elif not ascend(function, *objective.best(), widths, _FLAT):
            climb(function, *objective.best(), widths, (1.0, 5e-5), 30 * size)
        if objective.best()[1] - level < (1.0 if is_noisy else 1e-3):
            break
    points, logliks = objective.asked()
    # A crowd of close points shares one seed's error, and the surface would take that for a peak.
    kept = np.union1d(np.arange(coarse), logliks.argmax()) if is_noisy else slice(None)
    return {"points": points[kept], "logliks": logliks[kept], "widths": widths}


def _repeated(objective: Objective, point: Array) -> float:
    """The standard deviation over seeds. Two that agree are enough."""
    values = [objective(point), objective(point)]
    if abs(values[0] - values[1]) < EXACT:
        return 0.0
    finite = [
        value for value in (*values, *(objective(point) for _ in range(_REPEATS - 2))) if value > -math.inf
    ]
    if len(finite) > 1:
        return float(np.std(finite, ddof=1))
    return 10.0


def _radius(noise: float) -> float:
    """Far enough out for the surface to stand clear of the noise."""
    return float(np.clip(math.sqrt(6 * noise), 1.0, 2.2))


def _refutation(
    objective: Objective, found: Peak, points: Array, logliks: Array, noise: float
) -> tuple[Array, float] | None:
    """The best run so far, unless a run at the surface's peak bears it out. On a curved ridge it can be far off."""
    value, margin = objective(found.point), _MISS * noise + _SETTLED
    # The highest of many runs is too high by its own noise.
    if abs(value - found.loglik) < margin and value > logliks.max() - 1.5 * margin:
        return None
    if value > logliks.max():
        return (found.point, value)
    return (points[logliks.argmax()], float(logliks.max()))


def summit(objective: Objective, points: Array, logliks: Array, widths: Array) -> Results:
    """From the starts' points: the maximum, the noise there, and axes whose product is about the covariance."""
    centre, size = points[logliks.argmax()], points.shape[1]
    objective.confirm(centre)
    noise, axes, loglik = _repeated(objective, centre), np.diag(widths), float(logliks.max())
    for rounds in range(1, _ROUNDS[1] + 1):
        z = objective.rng.standard_normal(((size + 1) * (size + 2) // 4 + 1, size))
        z *= _radius(noise) / np.linalg.norm(z, axis=1, keepdims=True)
        z *= objective.rng.uniform(0.7, 1.3, (len(z), 1))
        for point in reflected(centre + np.vstack([z, -z]) @ axes.T):
            objective(point)
        asked = objective.asked()
        seen = np.vstack([points, asked[0]]), np.concatenate([logliks, asked[1]])
        found = peak(*seen, centre, axes, noise)
        if noise and (better := _refutation(objective, found, *seen, noise)):
            centre, loglik = better
            continue
        axes, change = rescaled(axes, found.curvature)
        if noise:
            centre, loglik = (np.clip(found.point, EDGE, 1 - EDGE), found.loglik)
        has_arrived = found.gain < (_SETTLED if rounds < _ROUNDS[0] else 1.0)
        if change < 2 and (not noise or (rounds > 1 + (noise > _SETTLED) and has_arrived)):
            break
    if noise:
        last = _repeated(objective, centre)
        # The surface and these runs are two estimates of one number, and about as good as each other.
        repeats = [value for value in objective.logliks[-_REPEATS if last else -2 :] if value > -math.inf]
        loglik, noise = (loglik + float(np.mean(repeats or [loglik]))) / 2, last
    return {"point": centre, "axes": axes, "loglik": np.array(loglik), "noise": np.array(noise)}


def _best_along(
    objective: Objective, guess: Array, held: int, axes: Array, noise: float, enough: float
) -> tuple[Array, float]:
    """The maximum over all parameters but one. `axes` (p, p − 1) span those.

    A noisy guess that is already above `enough` is taken as it is: the profile there is far from the interval's end.
    """
    first, free = len(objective.points), np.arange(len(guess)) != held
    if (loglik := objective(guess)) == -math.inf or not free.any() or (noise and loglik > enough):
        return guess, loglik
    if not noise:
        widths = np.minimum(np.linalg.norm(axes[free], axis=1), WIDEST)
        radii = 1.0, 0.02 * min(np.linalg.svdvals(axes[free] / widths[:, None]).min(), 1.0)

        def function(x: Array) -> float:
            return objective(np.insert(x, held, guess[held]))

        if not ascend(function, guess[free], loglik, widths, radii[1]):
            climb(function, guess[free], loglik, widths, radii, 40 * len(guess))
        points, logliks = (each[first:] for each in objective.asked())
        return points[logliks.argmax()], float(logliks.max())
    for _ in range(2):
        for point in reflected(guess + _radius(noise) * np.vstack([axes.T, -axes.T])):
            objective(point)
        points, logliks = (each[first:] for each in objective.asked())
        found = peak(points, logliks, guess, axes, noise)
        guess, loglik = _refutation(objective, found, points, logliks, noise) or (found.point, found.loglik)
        if found.gain < 0.7:
            break
    return guess, loglik


def profile(
    objective: Objective, held: int, side: int, point: Array, axes: Array, loglik: Array, noise: Array
) -> Results:
    """Move one parameter away from the summit, until the profile has crossed the interval's end or a bound."""
    cov, free = axes @ axes.T, np.arange(len(point)) != held
    others = np.zeros((len(point), len(point) - 1))
    others[free] = np.linalg.cholesky((cov - np.outer(cov[held], cov[held]) / cov[held, held])[free][:, free])
    room = 1 - point[held] if side > 0 else point[held]
    # Distances from the summit, √(2·fall) at each, and the best points there.
    found: list[tuple[float, float, Array]] = [(0.0, 0.0, point)]
    logliks: list[float] = []
    distance = (1.5 if noise else 1.0) * math.sqrt(cov[held, held])
    slack = 0.3 if noise else 0.01
    while room > 1e-14 and len(logliks) < (4 if noise else PROFILE_POINTS // 2):
        distance = min(distance, room)
        near, _, start = min(found, key=lambda each: abs(each[0] - distance))
        if near:
            slope = (start - point) / near
        else:
            slope = side * cov[held] / cov[held, held]
        guess = np.clip(point + slope * distance, 0, 1)
        best, value = _best_along(objective, guess, held, others, float(noise), float(loglik) - 1)
        found.append((distance, root := math.sqrt(2 * max(float(loglik) - value, 0.0)), best))
        logliks.append(value)
        if abs(root - Z95) < slack or (distance == room and root < Z95):
            break
        distance = crossing(np.array([each[0] for each in found]), np.array([each[1] for each in found]))
    return {
        "points": np.reshape([each[2] for each in found[1:]], (-1, len(point))),
        "logliks": np.array(logliks),
    }


def crossing(distances: Array, roots: Array) -> float:
    """Where √(2·fall) reaches Z95, by a line between the nearest points or beyond the last."""
    order = np.argsort(distances)
    distances, roots = distances[order], np.maximum.accumulate(np.minimum(roots[order], 8.0))
    if roots[-1] >= Z95:
        return float(np.interp(Z95, roots, distances))
    slope = (roots[-1] - roots[-2]) / (distances[-1] - distances[-2] + 1e-300)
    slope = max(slope, 0.3 * roots[-1] / distances[-1], 1e-9)
    return float(min(distances[-1] + (Z95 - roots[-1]) / slope, 4 * distances[-1]))
