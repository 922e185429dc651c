"""Traced functions against NumPy itself."""

import functools
import itertools
import logging
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import models
import pipeline
from models.compilation import compiled_model
from pipeline.api.assimilate import note_once

A = np.arange(9.0).reshape(3, 3) - 4
SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    1e-310,
    1e-20,
    299.0,
    -720.0,
    720.0,
    99_999.0,
    1e15,
    -1e300,
    np.inf,
    -np.inf,
    np.nan,
]


SINGLE, SERIES = np.ones(1, np.float32), pd.Series([0.0, 1.0])


def strict(x):
    with np.errstate(invalid="raise"):
        return -x


def filled(x):
    out = np.zeros_like(x)
    out[..., 0], out[..., 1:] = x[..., 1] ** 3, x[..., :1]
    out[..., 2] += x[..., 2] / 7
    out *= 2
    return out


IDIOMS = {
    "ring": lambda x: (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8,
    "matrix": lambda x: x @ A.T + np.dot(x, A) + np.einsum("ij,...j->...i", A, x),
    "filled": filled,
    "unpacked": lambda x: np.array([x.T[1], -x.T[0], 0 * x.T[0] + 2]).T,
    "shared": lambda x: x - x.mean(axis=-1, keepdims=True) * np.linalg.norm(x, axis=-1, keepdims=True),
    "pieces": lambda x: np.where((x > 0) & ~(x >= 1), x**0.5, np.clip(x, -1, 2)) + (x < 0) * x.clip(max=-0.5),
    "joined": lambda x: np.concatenate([x[..., ::-1][..., :2], np.cumsum(x, axis=-1)[..., 2:]], axis=-1),
    "plain array": lambda x: np.sin(np.asarray(x)) + 2.0**x + special.expit(x) + x % 0.7,
    "twice": lambda x: np.stack([x[..., 0] * x[..., 1]] * 2 + [x[..., 0]], -1),
    "time and inputs": lambda x, t, u: np.cos(3 * t) * x + u[0] * u[1] - np.exp(-t) * u[1],
    "constant": lambda x: np.ones_like(x),
}


@pytest.mark.parametrize("kind", ["rk4", "euler", "map"])
@pytest.mark.parametrize("idiom", IDIOMS)
def test_common_idioms_are_traced_and_step_as_numpy_does(idiom, kind):
    more = {"dim": 3, **({"input_dim": 2} if idiom == "time and inputs" else {})}
    model = (
        models.discrete(IDIOMS[idiom], **more)
        if kind == "map"
        else models.sde(IDIOMS[idiom], integrator=kind, **more)
    )
    fast, note = compiled_model(model)
    assert (note, bool(fast.dynamics.interpreter)) == ("", True)
    for count, steps in ((1, 1), (7, 0), (700, 2)):
        x = np.random.default_rng(0).normal(size=(count, 3))
        with np.errstate(invalid="ignore"):
            own, expected = (each.given([0.5, -2]).flow(x, 0.3, 0.01, steps) for each in (fast, model))
        np.testing.assert_allclose(own, expected, rtol=1e-11, atol=1e-12)


UNARY = [
    "sin",
    "cos",
    "tan",
    "cbrt",
    "exp",
    "expm1",
    "log",
    "log10",
    "log1p",
    "tanh",
    "arctan",
    "sinh",
    "deg2rad",
]


@pytest.mark.parametrize("name", UNARY)
def test_functions_have_all_their_digits_and_their_special_values(name):
    rng, function = np.random.default_rng(0), getattr(np, name)
    x = np.concatenate([SPECIAL, rng.normal(size=3000) * 10.0 ** rng.uniform(-8, 5, 3000)])[:, None]
    interpreter = compiled_model(models.discrete(function, dim=1))[0].dynamics.interpreter
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(interpreter(x), function(x), rtol=4e-15, atol=1e-300)


LEAVES = st.one_of(
    st.sampled_from([f"x[..., {i}]" for i in range(3)]), st.sampled_from(["0.0", "1.0", "-2.5"])
)
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda own: st.one_of(
        st.builds("({} {} {})".format, own, st.sampled_from("+-*+-"), own),
        st.builds("np.{}({}, {})".format, st.sampled_from(["maximum", "minimum", "hypot"]), own, own),
        st.builds("np.{}({})".format, st.sampled_from(["sin", "tanh", "abs", "square"]), own),
    ),
    max_leaves=12,
)


@settings(max_examples=150)
@given(st.lists(EXPRESSIONS, min_size=2, max_size=2))
def test_any_expression(texts):
    function = eval(
        f"lambda x: np.stack([(s := {texts[0]} + 0 * x[..., 0]), s * x[..., 1] - s + {texts[1]}, x[..., 2]], -1)"
    )
    fast, note = compiled_model(models.discrete(function, dim=3))
    x = np.random.default_rng(1).normal(size=(40, 3))
    assert not note
    np.testing.assert_allclose(fast.flow(x, 0, 1), function(x), rtol=1e-9, atol=1e-9)


def test_a_ring_of_any_size_is_a_few_loops():
    assert len(compiled_model(models.sde(IDIOMS["ring"], dim=500))[0].dynamics.interpreter.tape[0]) <= 4


@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        (lambda x, t: -x if t < 1 else x, "branches"),
        (lambda x, t: math.sin(t) - x, "plain numbers"),
        (lambda x: special.logsumexp(x, axis=-1, keepdims=True), "logsumexp"),
        (lambda x: -x if np.asarray(x).dtype == float else x, "other values"),
        (lambda x, t: x * ((t > 0) + (t > -1)), "adds or inverts single truth values"),
        (lambda x: np.interp(x, [0, 1], [1, 0]), "it uses interp"),
        (lambda x: np.nan_to_num(np.asarray(x)), "it uses nan_to_num"),
        (lambda x: np.isnan(np.asarray(x)) - x, "cannot be recorded (TypeError"),
        (lambda x: x * SINGLE, "float32"),
        (lambda x, t: SERIES.get(t, 0) - x, "a Series"),
        (strict, "floating-point errors"),
    ],
)
def test_what_cannot_be_traced_runs_in_numpy_with_one_line(drift, cause, caplog):
    model, y = models.sde(drift, 0.5, dim=1, substeps=4), [0.1, 0.3, 0.2]
    note_once.cache_clear()
    with caplog.at_level(logging.WARNING):
        results = [
            pipeline.assimilate(each, y, "ukf") for each in (model, model, replace(model, compile=False))
        ]
    assert [cause in message for message in caplog.messages] == [True]
    np.testing.assert_array_equal(results[0].estimate, results[2].estimate)


def caught(x):
    try:
        return x + float(np.max(x) > 500)
    except TypeError:
        return x


@pytest.mark.parametrize(
    "function",
    [
        caught,
        lambda x: x + ((x > 500) + (x > 600)),
        lambda x: x + ((x > 500) * (x > 0) + np.where(x > 0, x > 600, False)),
        lambda x: x + (x > 500) @ np.ones((2, 2), bool),
        lambda x: x + (x > 500).sum(axis=-1, keepdims=True),
        lambda x: x + ((x > 500).astype(float) + (x > 600)),
        lambda x: x + np.logical_and(np.maximum(x - 500, 0), True),
        lambda x: x + np.logical_not(np.maximum(x - 500, 0)),
        lambda x: x + np.heaviside(x - 700, 0.3),
        lambda x: np.nan_to_num(np.sqrt(500 - x)),
        lambda x: x + np.nansum(np.sqrt(500 - x), axis=-1, keepdims=True),
    ],
)
def test_a_tape_is_right_also_far_from_its_probes(function):
    x = np.array([[550.0, 700.0], [700.0, 800.0], [0.0, 1.0]])
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(
            compiled_model(models.discrete(function, dim=2))[0].flow(x, 0, 1), function(x)
        )


def test_it_can_be_switched_off_and_dense_algebra_is_left_to_blas(monkeypatch):
    dense = np.random.default_rng(0).normal(size=(100, 100))
    for model in (models.sde(np.sin, compile=False), models.sde(lambda x: x @ dense, dim=100)):
        fast, note = compiled_model(model)
        assert (fast.dynamics.interpreter, note) == (None, "")
    monkeypatch.setenv("FILTERBENCH_COMPILE", "0")
    assert compiled_model(models.sde(np.sin))[0].dynamics.interpreter is None


@pytest.mark.parametrize("method", ["kalman", "ukf", "etkf"])
def test_a_variable_that_changes_is_never_stale(method):
    control = {"push": 0.0}
    model = models.discrete(lambda x: 0 * x + control["push"], 0.001, dim=1)
    online = pipeline.Online(model, method)
    for control["push"] in (1.0, 5.0):
        assert online.update(np.nan).mean == pytest.approx([control["push"]], abs=1e-3)
        assert pipeline.assimilate(model, [np.nan] * 3, method).estimate[-1] == pytest.approx(
            control["push"], abs=1e-3
        )


@pytest.mark.parametrize("method", ["kalman", "ukf"])
@given(st.lists(st.sampled_from([0.1, 0.1, 0.1, 0.25, 0.0]), min_size=1, max_size=60), st.integers(0, 99))
def test_strides_give_what_single_steps_give(method, gaps, seed):
    rng, cov = np.random.default_rng(seed), [[1.0, 0.3], [0.3, 0.5]]
    model = models.sde(
        lambda x: x @ A.T / 9 - x + 1, [0.5, 0, 1], lambda x: x[..., :2] - 3, obs_cov=cov, substeps=2
    )
    times = np.cumsum([1, *gaps])
    y = np.where(rng.random((len(times), 2)) < 0.1, np.nan, rng.normal(size=(len(times), 2)) - 2)
    truth = rng.normal(size=(len(times), 3))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fast, plain = (
            pipeline.assimilate(model, y, name, times=times, truth=truth) for name in (method, "ekf")
        )
    for name in ("estimate", "spread", "lower", "loglik", "crps", "normalised_innovation"):
        np.testing.assert_allclose(fast[name], plain[name], atol=1e-7)


@pytest.mark.parametrize("method", ["kalman", "ukf"])
def test_online_has_the_same_bits_as_a_long_stride(method):
    model, _, _, y = models.linear(3, steps=300).simulate(0)
    batch, online = pipeline.assimilate(model, y, method), pipeline.Online(model, method)
    np.testing.assert_array_equal([online.update(row).mean for row in y], batch.estimate)


def test_a_stride_that_overflows_diverges_at_the_right_time():
    model = models.discrete(lambda x: x * [1, 1e30], 1.0, lambda x: x[..., :1], dim=2)
    with pytest.warns(RuntimeWarning, match="diverged at time 6"):
        result = pipeline.assimilate(model, np.sin(np.arange(20)), "kalman")
    assert np.isfinite(result.spread).all("state").values.tolist() == [True] * 5 + [False] * 15


def guarded_lookup(x, t):
    try:
        return x / 2 + (0, 0, 0, 5, 0, 0)[int(t)]
    except Exception:
        return x / 2


def clamps_in_place(x):
    x[..., 0] = np.maximum(x[..., 0], 0)
    return 1 - x


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: x / 2 + {3: 5.0}.get(t, 0),
        lambda x, t: x / 2 + (t in {3, 4}),
        lambda x, t: x / 2 + (isinstance(t, float) and t > 3),
        guarded_lookup,
        clamps_in_place,
    ],
)
def test_what_a_symbol_would_get_wrong_stays_in_numpy(function):
    assert "plain NumPy" in compiled_model(models.discrete(function, 0.1, dim=1, dt=1, prior_mean=50))[1]


class Counting:
    calls = 0

    def __call__(self, x):
        self.calls += 1
        return x + (self.calls > 30)


def stateful(kind):
    calls, tally, dice, ticks, total = [], np.zeros(1), np.random.default_rng(3), itertools.count(), 0

    def by_list(x):
        calls.append(1)
        return x + (len(calls) > 30)

    def by_array(x):
        tally[0] += 1
        return x + (tally[0] > 30)

    def by_closure(x):
        nonlocal total
        total += 1
        return x + (total > 30)

    return {
        **{"list": by_list, "array": by_array, "closure": by_closure, "attribute": Counting()},
        **{"generator": lambda x: x + (dice.random() < 0.05), "iterator": lambda x: x + (next(ticks) > 30)},
    }[kind]


@pytest.mark.parametrize("kind", ["list", "array", "closure", "attribute", "generator", "iterator"])
def test_hidden_state_is_neither_frozen_nor_disturbed(kind):
    compiled, plain = (
        pipeline.assimilate(models.discrete(stateful(kind), 0.01, dim=1, compile=flag), [np.nan] * 80, "ukf")
        for flag in (True, False)
    )
    np.testing.assert_array_equal(compiled.estimate, plain.estimate)
    assert plain.estimate[-1] > 0.5


def test_parameters_in_objects_and_helpers_are_traced():
    @dataclass
    class Swing:
        rates: dict
        rng: np.random.Generator  # which the drift does not use

        @property
        def damping(self):
            return self.rates["damping"]

        def drift(self, x):
            return functools.partial(np.multiply, -self.damping)(x) + math.sqrt(2) * special.j0(x)

    fast, note = compiled_model(models.sde(Swing({"damping": 0.3}, np.random.default_rng(0)).drift, dim=2))
    assert (note, bool(fast.dynamics.interpreter)) == ("", True)


def wrong_later(x):
    """A tape sees an array of objects here, and so misses the wall at 5."""
    return np.minimum(x + 0.25, 5.0) if np.asarray(x).dtype == float else x + 0.25


@pytest.mark.parametrize("method", ["ukf", "pf"])
def test_a_mismatch_far_from_the_prior_is_redone_in_numpy_also_online(method, caplog, tmp_path):
    model, y = models.discrete(wrong_later, 0.05, obs_std=3.0, prior_std=0.1, dim=1), np.full(40, 5.0)
    note_once.cache_clear()
    with caplog.at_level(logging.WARNING):
        results = [pipeline.assimilate(each, y, method) for each in (model, replace(model, compile=False))]
    assert ["done again in NumPy" in message for message in caplog.messages] == [True]
    np.testing.assert_array_equal(results[0].estimate, results[1].estimate)
    online = pipeline.Online(model, method)
    for row in y:
        online.update(row)
        online.save(tmp_path / "state")
        online = pipeline.Online.load(tmp_path / "state", model)
    np.testing.assert_allclose(online.belief.mean, results[1].estimate[-1], rtol=1e-9)


def test_a_random_transition_is_refused_for_being_random():
    with pytest.raises(models.InputError, match=r"other results each time.*sample_transition"):
        models.discrete(lambda x: x + np.random.default_rng().normal(size=x.shape), dim=1)
