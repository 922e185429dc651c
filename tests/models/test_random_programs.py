"""Seeded random NumPy programs, compiled and not, on ties, infinities, NaN and both zeros."""

import random

import numpy as np
import pytest
from scipy import special

from models.arguments.signatures import named
from models.compilation.interpreter import Interpreter
from models.compilation.machine import APPLY
from models.compilation.tracing import Untraceable

VALUES = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, 3.0, 5.0, 49.0, 98.0, 0.1, 1e-310, 1e308, np.inf, -np.inf, np.nan]
CONSTANTS = ["0", "0.0", "-0.0", "1", "-1", "2", "0.1", "5", "49", "1e16", "1e-300", "np.inf", "t", "ROW"]
EXACT = [
    *(f"({{a}} {sign} {{b}})" for sign in ("+", "-", "*", "/", "+", "-", "*", "%", "//")),
    *(f"({{a}} {sign} {{k}})" for sign in "+-*/%"),
    *(f"({{k}} {sign} {{a}})" for sign in "+-*/"),
    *(f"({{a}} ** {power})" for power in (2, 0.5, -1, 1)),
    *(f"np.{name}({{a}})" for name in ("negative", "abs", "sqrt", "sign", "floor", "ceil", "rint", "square")),
    *(f"np.{name}({{a}}, {{b}})" for name in ("hypot", "heaviside", "fmod")),
    "(np.maximum({a}, {b}) + 0)",  # NumPy does not say which zero is the larger
    "(np.minimum({a}, {k}) + 0)",
    "(np.clip({a}, 0, 5) + 0)",
    "np.where({c}, {a}, {b})",
    "np.where({c}, {k}, {a})",
    "({c} * {a})",
    "(1.0 * -(2 * {c} - {c}))",
    "({c}.sum(axis=-1, keepdims=True) + {a})",
    "np.roll({a}, 1, axis=-1)",
    "{a}[..., ::-1]",
    "np.cumsum({a}, axis=-1)",
    "({a}.sum(-1)[..., None] - {b})",
    "(np.mean({a}, axis=-1, keepdims=True) * {b})",
    "(np.prod({a}, axis=-1, keepdims=True) + {b})",
    *(f"(np.linalg.norm({{a}}, {order}, -1, True) + {{b}})" for order in (None, 1, "np.inf")),
    "np.stack([{a}[..., 2], {c}[..., 0], {b}[..., 1]], -1)",
    "np.array([{a}.T[1], -{b}.T[0], {a}.T[2] * 3]).T",
]
ROUNDED = [
    *(f"np.{name}({{a}})" for name in ("sin", "cos", "tan", "exp", "log", "log2", "tanh", "cbrt", "arcsin")),
    *("special.erf({a})", "special.expit({a})", "np.arctan2({a}, {b})", "({a} ** 3)", "({a} ** -2.5)"),
]
CONDITIONS = [
    *(f"({{a}} {sign} {{{other}}})" for sign in ("<", "<=", ">", ">=", "==", "!=") for other in "bk"),
    *("np.isnan({a})", "np.isfinite({a})", "np.logical_and({a}, {b})", "np.logical_not({a})"),
    *("({c} & {c})", "({c} | {c})", "({c} ^ {c})", "({c} + {c})", "(~{c})"),
]


def program(seed, forms):
    """Each line may use any earlier one, so that values are shared as well as nested."""
    rng, floats, conditions, lines = random.Random(seed), ["x"], ["(x > 0)"], []
    for index in range(rng.randint(2, 9)):
        is_condition = rng.random() < 0.2
        a, b, c = rng.choice(floats[-2:]), rng.choice(floats), rng.choice(conditions)
        form = rng.choice(CONDITIONS if is_condition else forms)
        lines.append(f"    v{index} = {form.format(a=a, b=b, c=c, k=rng.choice(CONSTANTS))}")
        (conditions if is_condition else floats).append(f"v{index}")
    return "\n".join(["def f(x, t):", *lines, f"    return {floats[-1]}"])


def compare(text, seed):
    """Whether it was compiled. If so, it must agree in every bit, or else to rounding if it says that it may not."""
    names = {"np": np, "special": special, "ROW": np.array([0.0, -0.0, 3.0])}
    exec(text, names)
    try:
        tape = Interpreter(named("f", names["f"], "x", 0), 3, 0, APPLY)
    except (Untraceable, TypeError, AttributeError):  # as for functions that an array of objects lacks
        return False
    rng = np.random.default_rng(seed)
    x = np.asfortranarray(np.vstack([rng.choice(VALUES, (300, 3)), rng.normal(size=(100, 3))]))
    with np.errstate(all="ignore"):
        expected, played = np.asarray(names["f"](x.copy(order="F"), 49.0)), tape.flow(x, 0.0, 1, 49.0, None)
    if tape._is_exact:
        np.testing.assert_array_equal(played, expected, text)
        assert (np.signbit(played) == np.signbit(expected))[played == played].all(), text
    else:
        np.testing.assert_allclose(played[300:], expected[300:], 1e-6, 1e-9, err_msg=text)
    return True


@pytest.mark.parametrize("forms", [EXACT, EXACT + 2 * ROUNDED], ids=["arithmetic", "functions"])
def test_a_random_program_gives_numpys_bits(forms):
    assert np.mean([compare(program(seed, forms), seed) for seed in range(600)]) > 0.9
