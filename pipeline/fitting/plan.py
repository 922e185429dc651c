"""A fit as rounds of pieces. The pieces of one round are independent, and the plan is repeatable.

So a fit that was killed goes on when the results of its finished pieces are given again.
"""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from models.numerics.arrays import Array
from pipeline.cells.fitting import PROFILE_POINTS, Fitting
from pipeline.cells.record import Record
from pipeline.fitting import chains, search
from pipeline.fitting.objective import Results

_SEGMENT, _WARM_UPS = 100, 3  # draws in one piece, and how often the proposal is learned anew
_ON_BOUND = 0.01  # share of the interval
_NOISY = 1.0  # noise at which the interval's end is off by a quarter, and a chain starts to stick
_MOST_RHAT, _LEAST_EFFECTIVE = 1.05, 100  # limits for rough work; Vehtari and others advise 1.01 and 400


class Piece(NamedTuple):
    """function(objective, **arguments). Its name is unique within a fit, and seeds its random numbers."""

    name: str
    function: Callable[..., Results]
    arguments: dict[str, Any]


Plan = Generator[list[Piece], list[Results], Any]


def piece_count(fitting: Fitting) -> int:
    segments = 0
    if fitting.draws:
        segments = _WARM_UPS + math.ceil(fitting.draws / _SEGMENT)
    return fitting.starts + 1 + 2 * len(fitting.bounds) + fitting.chains * segments


def _joined(results: list[Results]) -> dict[str, Array]:
    return {name: np.concatenate([each[name] for each in results]) for name in ("points", "logliks")}


def plan(fitting: Fitting, first: Array) -> Plan:
    """Returns the fit's variables. `first` is a point that is worth trying."""
    size = len(fitting.bounds)
    starts = yield [
        Piece(f"start{k}", search.start, {"first": None if k else first}) for k in range(fitting.starts)
    ]
    known, again = _joined(starts), list[Results]()
    for attempt in range(2):
        widths = max(starts + again, key=lambda each: each["logliks"].max())["widths"]
        (top,) = yield [Piece(f"summit{attempt}", search.summit, {**known, "widths": widths})]
        sides = yield [
            Piece(f"profile{attempt}_{held}_{side + 1}", search.profile, {"held": held, "side": side, **top})
            for held in range(size)
            for side in (-1, 1)
        ]
        seen = _joined(sides)
        is_beaten = seen["logliks"].max(initial=-math.inf) > top["loglik"] + 0.01 + 3 * top["noise"]
        if attempt or not is_beaten:
            break
        again = yield [Piece("restart", search.start, {"first": seen["points"][seen["logliks"].argmax()]})]
        known = _joined([known, seen, *again])
    record, notes = _summary(fitting, top, sides)
    notes += ["a profile rises above the maximum, so the search has not converged"] * bool(is_beaten)
    notes += _disagreement(fitting, starts, top)
    if fitting.draws:
        record.update((yield from _posterior(fitting, top)))
        for name, rhat, effective in zip(
            fitting.bounds, record["posterior_rhat"], record["posterior_ess"], strict=True
        ):
            if not (rhat < _MOST_RHAT and effective > _LEAST_EFFECTIVE):
                notes.append(
                    f"the chains of {name} have not mixed, with an R-hat of {rhat:.2f} and an effective size "
                    f"of {effective:.0f}: give more draws"
                )
    return {**record, "fit_notes": "\n".join(notes)}


def _summary(fitting: Fitting, top: Results, sides: list[Results]) -> tuple[Record, list[str]]:
    point, loglik, noise, size = top["point"], float(top["loglik"]), float(top["noise"]), len(fitting.bounds)
    ends, curves, notes = np.empty((2, size)), np.full((2, size, PROFILE_POINTS), np.nan), []
    for held, name in enumerate(fitting.bounds):
        for end, side in enumerate(sides[2 * held : 2 * held + 2]):
            distances = np.abs(np.append(side["points"][:, held], point[held]) - point[held])
            roots = np.sqrt(2 * np.maximum(loglik - np.append(side["logliks"], loglik), 0.0))
            distance = 1.0
            if len(roots) > 1:
                distance = search.crossing(distances, roots)
            ends[end, held] = point[held] + (2 * end - 1) * distance
        both = _joined(
            [*sides[2 * held : 2 * held + 2], {"points": point[None], "logliks": np.array([loglik])}]
        )
        order = np.argsort(both["points"][:, held])
        curves[:, held, : len(order)] = fitting.values(both["points"])[order, held], both["logliks"][order]
        is_open = (ends[0, held] <= 0, ends[1, held] >= 1)
        if all(is_open):
            notes.append(f"the likelihood is flat in {name}: the data do not determine it between its bounds")
        elif min(point[held], 1 - point[held]) < _ON_BOUND * np.ptp(np.clip(ends[:, held], 0, 1)):
            notes.append(
                f"the estimate of {name} sits on its {'lower' if point[held] < 0.5 else 'upper'} bound"
            )
        elif any(is_open):
            notes.append(
                f"the interval of {name} is cut off by its {'lower' if is_open[0] else 'upper'} bound"
            )
    if noise > _NOISY:
        notes.append(
            f"the log-likelihood has a Monte Carlo error of {noise:.2g}, so the fit is rough: give more samples"
        )
    low, high = fitting.values(ends)
    return {
        **{"fit_estimate": fitting.values(point), "fit_low": low, "fit_high": high},
        **{"fit_loglik": loglik, "fit_loglik_std": noise, "fit_aic": 2 * size - 2 * loglik},
        **{"profile_value": curves[0], "profile_loglik": curves[1]},
    }, notes


def _disagreement(fitting: Fitting, starts: list[Results], top: Results) -> list[str]:
    """A start that ended far from the summit."""
    for start in starts:
        best = int(start["logliks"].argmax())
        point, fall = start["points"][best], float(top["loglik"] - start["logliks"][best])
        distance = float(np.linalg.norm(np.linalg.solve(top["axes"], point - top["point"])))
        # A noisy start is cut short, so it may simply not have arrived.
        if distance > 4 and (not top["noise"] or fall < 2):
            where = ", ".join(f"{name}={value:.4g}" for name, value in fitting.named(point).items())
            return [
                f"the starts disagree: one ended at {where}, with a log-likelihood that is {max(fall, 0):.3g} lower"
            ]
    return []


def _posterior(fitting: Fitting, top: Results) -> Plan:
    warm = [math.ceil(fitting.draws / (2 * _WARM_UPS))] * _WARM_UPS
    counts = [min(_SEGMENT, fitting.draws - done) for done in range(0, fitting.draws, _SEGMENT)]
    states: list[dict[str, Any]] = [{"point": top["point"], "loglik": None}] * fitting.chains
    axes, rounds = top["axes"], []
    for index, count in enumerate(warm + counts):
        results = yield [
            Piece(f"chain{chain}_{index}", chains.segment, {**state, "axes": axes, "count": count})
            for chain, state in enumerate(states)
        ]
        states = [{"point": each["points"][-1], "loglik": float(each["logliks"][-1])} for each in results]
        rounds.append(results)
        if index < _WARM_UPS:
            points = np.concatenate(
                [each["points"] for chains_of_round in rounds[index // 2 :] for each in chains_of_round]
            )
            axes = np.linalg.cholesky(0.8 * np.atleast_2d(np.cov(points.T)) + 0.2 * axes @ axes.T)
    kept = [_joined(list(chains_of_round)) for chains_of_round in zip(*rounds[_WARM_UPS:], strict=True)]
    draws = fitting.values(np.array([each["points"] for each in kept]))
    return {
        "posterior": draws,
        "posterior_loglik": np.array([each["logliks"] for each in kept]),
        "posterior_rhat": np.array([chains.rhat(each) for each in draws.transpose(2, 0, 1)]),
        "posterior_ess": np.array([chains.effective_size(each) for each in draws.transpose(2, 0, 1)]),
    }
