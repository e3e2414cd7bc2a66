"""Arithmetic has its usual value, and a parameter's block reproduces the stated plant."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rmpc_ros.problem import Parameter, problem_from_dict
from rmpc_ros.problem.enclosing.factorisation import rank_factors
from rmpc_ros.problem.formulas import ExpressionError
from rmpc_ros.problem.reading.affine import evaluate
from rmpc_ros.problem.reading.parser import parse

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
seeds = st.integers(0, 2**32)
PARAMETERS = {"k": Parameter("k", 1, 5), "lambda": Parameter("lambda", 4, 4)}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("010", 10),
        ("-2^2", -4),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("2*-3 + --1", -5),
        ("−1.5 × lambda²", -24),
        ("sqrt(lambda)*cos(pi)", -2),
        ("-.Inf", -math.inf),
        ("k - k", 0),
    ],
)
def test_arithmetic_has_its_usual_value(text, value):
    result = evaluate(parse(text), PARAMETERS)
    assert result.nominal == pytest.approx(value) and not result.slopes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1/(k - 2)", "division by zero: the divisor ranges over"),
        ("(k - 2)/(k - 2)", "division by zero"),
        ("sqrt(k - 2)", "no real value"),
        ("(k - 2)^0.5", "no real value"),
        ("(-2)^k", "no real value"),
        ("tan(k)", "pole"),
        ("k^1e9", "too large"),
        ("*".join(f"(1 + sin({i}*k))" for i in range(1, 12)), "at most 200 uncertain terms"),
        ("2^3^2", "ambiguous"),
        ("2k", "expected an operator"),
        ("(1", "expected '\\)'"),
        ("1/0", "division by zero"),
        ("9^(9^9)", "too large"),
        ("(-1)^0.5", "no real value"),
        ("open(1)", "unknown function"),
        ("k.real", "expected an operator"),
        ("(" * 40 + "1" + ")" * 40, "nested brackets"),
        ("1+" * 300 + "1", "500 characters"),
    ],
)
def test_anything_else_is_refused(text, cause):
    with pytest.raises(ExpressionError, match=cause):
        evaluate(parse(text), PARAMETERS)


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("1/k", 0.2, 1),
        ("k*k/k", 1, 5),
        ("(k - 2)^2", 0, 9),
        ("1/(2*k + 2) + 1/(k + 1)", 0.25, 0.75),
        ("2^k", 2, 32),
        ("sin(k)", -1, 1),
        ("cos(k)", -1, math.cos(1)),
        ("abs(k - 2)", 0, 3),
        ("sqrt(lambda/k)", math.sqrt(0.8), 2),
    ],
)
def test_one_term_has_its_exact_range(text, low, high):
    value = evaluate(parse(text), PARAMETERS)
    (radius,) = map(abs, value.slopes.values())
    assert (value.nominal - radius, value.nominal + radius) == pytest.approx((low, high))


def _formula(rng, depth):
    """Random text, and a function that computes it."""
    if depth == 0:
        name = str(rng.choice(["a", "b", "2", "0.5"]))
        return name, lambda values: values.get(name) or float(name)
    (left, f), (right, g) = _formula(rng, depth - 1), _formula(rng, rng.integers(depth))
    return [
        (f"({left} + {right})", lambda v: f(v) + g(v)),
        (f"({left} - {right})", lambda v: f(v) - g(v)),
        (f"({left}*{right})", lambda v: f(v) * g(v)),
        (f"({left}/(1 + {right}^2))", lambda v: f(v) / (1 + g(v) ** 2)),
        (f"(({left})^3)", lambda v: f(v) ** 3),
        (f"cos({left})", lambda v: math.cos(f(v))),
        (f"sqrt(abs({left}))", lambda v: math.sqrt(abs(f(v)))),
    ][rng.integers(7)]


@seeded
@given(seeds)
def test_any_formula_is_its_sum_of_terms_and_each_stays_in_its_range(seed):
    rng = np.random.default_rng(seed)
    text, formula = _formula(rng, 3)
    value = evaluate(parse(text), {"a": Parameter("a", -1, 2), "b": Parameter("b", 1, 3)})
    for a, b in [(-1, 1), (2, 3), *rng.uniform((-1, 1), (2, 3), (10, 2))]:
        point = {"a": a, "b": b}
        deltas = {k: (t.at(point) - s.centre) / s.radius for k, (t, s) in value.terms.items()}
        total = value.nominal + sum(value.slopes[k] * delta for k, delta in deltas.items())
        assert total == pytest.approx(formula(point), abs=1e-6)
        assert all(abs(delta) <= 1 + 1e-12 for delta in deltas.values())


def test_the_longest_expression_is_evaluated():
    assert evaluate(parse("+".join("1" * 250)), {}).nominal == 250


@seeded
@given(seeds, st.integers(0, 30), st.integers(0, 8))
def test_factors_have_the_least_rank_however_badly_scaled(seed, rank, decades):
    rng = np.random.default_rng(seed)
    rows, columns = rank + rng.integers(1, 5, 2)
    M = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    scale = np.outer(*(10 ** rng.uniform(-decades, decades, size) for size in (rows, columns)))
    L, R = rank_factors(M * scale)
    assert len(R) == rank
    assert_allclose(L @ R / scale, M, atol=1e-8)


@seeded
@given(seeds)
def test_blocks_reproduce_the_plant_and_its_limits_at_any_parameter_value(seed):
    rng = np.random.default_rng(seed)
    # Rows: A and B (3), a limit with an input, a limit without, a terminal row.
    terms = rng.integers(-3, 4, (3, 6, 5)) * (rng.uniform(size=(3, 6, 5)) < 0.4)
    terms[0, 3:, 0] = terms[0, 3, 3] = 1
    terms[:, 4:, 3:] = 0
    text = np.array([[f"{c} + {a}*a + b/2*{b}" for c, a, b in r] for r in terms.transpose(1, 2, 0)])
    problem = problem_from_dict(
        {
            "sample_time": 1,
            "horizon": 2,
            "states": ["x", "y", "z"],
            "inputs": ["u", "v"],
            "parameters": {"a": [-1, 3], "b": [2, 2.5]},
            "model": {"A": text[:3, :3], "B": text[:3, 3:]},
            "constraints": {
                "linear": [
                    {"state": text[3, :3], "input": text[3, 3:], "max": 1},
                    {"state": text[4, :3], "max": 1},
                ]
            },
            "terminal": {"H": text[5, :3], "h": 1},
            "cost": {"Q": [1, 1, 1], "R": [1, 1]},
        }
    )
    a, b = rng.uniform(-1, 3), rng.uniform(2, 2.5)
    true = terms[0] + a * terms[1] + b / 2 * terms[2]
    delta = {"a": (a - 1) / 2, "b": (b - 2.25) / 0.25}
    model, limits, final = problem.model, problem.limits, problem.final_limits
    Delta = np.diag([delta[block.name] for block in model.blocks for _ in range(block.rows)])

    nominal = np.block([[model.A, model.B], [limits.C, limits.Du]])
    spread = np.vstack([model.Bp, limits.Dp]) @ Delta @ np.hstack([model.Cq, model.Dqu])
    assert_allclose(nominal + spread, true[:5], atol=1e-10)
    assert_allclose(final.C + final.Dp @ Delta @ model.Cq_final, true[4:, :3], atol=1e-10)
    assert len(Delta) == sum(np.linalg.matrix_rank(term) for term in terms[1:])
