"""Reading outputs, values by name, and one number for all entries."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from rmpc_ros import ProblemError, load_problem, problem_from_dict
from rmpc_ros.checkpoint import digest
from rmpc_ros.problem.errors import SECTIONS, suggest

LISTED = """\
format: 1
sample_time: 0.5
horizon: 2
states: [x, v, z]
inputs: [f, g]
parameters: {k: [0.9, 1.1], c: 2}
model:
  A: [[1, 0.5, 0], [0, 0.9*k, 0], [0, 0, 0.5]]
  B: [[0, 0], [1, 0], [0, c]]
  disturbance: {Bw: [[0, 0], [1, 0], [0, 1]], bound: [0.01, 0.01]}
  uncertainty: {blocks: [{scalar: 1}], Bp: [0, 0.01, 0], Cq: [0, 1, 0], Dqu: [0, 1]}
operating_point: {state: [1, 0, 0], input: [0, 0.5]}
estimation_error: [0.01, 0.01, 0.01]
constraints:
  state: {min: [-4, -4, -4], max: [[5, .inf, 2], [5, .inf, 2], [4, .inf, 2]]}
  input: {min: [-1, -1], max: [.inf, 2]}
  rate: {min: [-3, -3], max: [.inf, 1]}
  linear: [{state: [0, k, 0], input: [0, 1], max: 9}]
cost: {Q: [2, 0, 1], R: [3, 3], P: [4, 4, 4], rate: [0, 1], signal: {state: [[0, 1, 0], [1, 0, 0]]}}
terminal: {H: [[1, 0, 1], [0, -1, 0]], h: [7, 7]}
table: {region: {min: [-4, -1, -4], max: [5, 1, 2]}}
simulation: {initial_state: [1, 0, 0.5]}
"""
NAMED = """\
format: 1
sample_time: 0.5
horizon: 2
states: [x, v, z]
inputs: [f, g]
parameters: {k: [0.9, 1.1], c: 2}
model:
  A: {z: {z: 0.5}, x: [1, 0.5, 0], v: {v: 0.9*k}}
  B: [[0, 0], {f: 1}, {g: c}]
  disturbance: {Bw: {v: [1, 0], z: '[0 1]'}, bound: 0.01}
  uncertainty: {blocks: [{scalar: 1}], Bp: {v: 0.01}, Cq: {v: 1}, Dqu: {g: 1}}
operating_point: {state: {x: 1}, input: {g: 0.5}}
estimation_error: 0.01
constraints:
  state: {min: -4, max: {z: 2, x: [5, 5, 4]}}
  input: {min: -1, max: {g: 2}}
  rate: {min: -3, max: {g: 1}}
  linear: [{state: {v: k}, input: {g: 1}, max: 9}]
cost: {Q: {z: 1, x: 2}, R: 3, P: 4, rate: {g: 1}, signal: {state: [{v: 1}, {x: 1}]}}
terminal: {H: [{x: 1, z: 1}, {v: -1}], h: 7}
table: {region: {min: {v: -1}, max: {v: 1}}}
simulation: {initial_state: {z: 0.5}}
"""


def loaded(text=NAMED, **changes):
    return problem_from_dict(yaml.safe_load(text) | changes)


def content(problem):
    """Everything but the record of how the weights were spelt."""
    return digest(
        [v for k, v in (vars(problem) | vars(problem.cost)).items() if k not in ("cost", "by_name")]
    )


def test_a_file_by_name_is_the_same_problem_as_its_lists():
    assert content(loaded(NAMED)) == content(loaded(LISTED))
    assert content(loaded(NAMED.replace("h: 7", "h: 8"))) != content(loaded(LISTED))


def test_a_limit_may_have_a_mapping_for_each_step():
    by_step = NAMED.replace("{z: 2, x: [5, 5, 4]}", "[{x: 5, z: 2}, {z: 2, x: 5}, {x: 4, z: 2}]")
    assert content(loaded(by_step)) == content(loaded(LISTED))


def test_a_list_as_long_as_the_horizon_is_still_one_value_for_each_state():
    problem = loaded(
        LISTED, constraints={"state": {"max": [5, 6, 7]}}, reference=[1, 2, 3], table=None
    )
    assert problem.limits.upper.tolist() == [[5, 6, 7]] * 2
    assert problem.reference.tolist() == [1, 2, 3] and problem.named_reference is None


def test_a_reference_by_name_is_completed_to_an_equilibrium():
    problem = loaded(outputs={"y": "z + g - 0.5"}, reference={"y": 2.5, "x": [0, 1, 2]})
    # At rest, z = 4 (g − 0.5).
    np.testing.assert_allclose(problem.reference, [[0, 0, 2], [1, 0, 2], [2, 0, 2]], atol=1e-12)
    assert problem.stated_reference["y"] == 2.5


@pytest.mark.parametrize("seed", range(20))
def test_a_random_linear_formula_has_the_value_that_python_gives_it(seed):
    rng, signals = np.random.default_rng(seed), ["x", "v", "z", "f", "g"]

    def formula(depth, leaves):
        if depth == 0:
            return rng.choice(leaves)
        a, b, factor = (
            formula(depth - 1, leaves),
            formula(depth - 1, [*leaves, "c"]),
            rng.choice(["c", "0.3", "(c+1)"]),
        )
        return rng.choice([f"({a}+{factor}*{b})", f"({a}*{factor}-{b})", f"-({a})/{factor}"])

    first, second = formula(3, signals), formula(2, ["one", *signals])
    outputs = loaded(outputs={"one": first, "two": second}).outputs
    point = rng.normal(size=5)
    values = dict(zip(signals, point), c=2)
    values["one"] = eval(first, values)
    found = outputs.C @ point[:3] + outputs.Du @ point[3:] + outputs.offset
    np.testing.assert_allclose(found, [values["one"], eval(second, values)], atol=1e-9)


def test_an_uncertain_output_that_is_not_limited_changes_nothing():
    plain, more = loaded(), loaded(outputs={"y": "x/k"})
    assert digest((plain.model, plain.truth)) == digest((more.model, more.truth))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x: 2}, R", "X: 2}, R", "19: cost.Q.X: unknown name; did you mean 'x'?"),
        ("x: 2}, R", "x: -2}, R", "19: cost.Q.x: expected a weight of at least 0"),
        ("x: 2}, R", "f: 2}, R", "19: cost.Q.f: 'f' is an input"),
        ("x: 2}, R", "x: 2,5}, R", "decimal comma"),
        ("x: 2}, R", "x:2}, R", "put a space after the colon"),
        ("x: 2}, R", "x: }, R", "cost.Q.x: expected a value, found nothing"),
        ("x: 2}, R", "load: 2}, R", "cost.Q.load: the output 'load' has an uncertain coefficient"),
        ("R: 3", "R: [3]", "cost.R: expected 2 values"),
        ("R: 3", "R: -3", "cost.R: the weight is indefinite or negative"),
        ("{v: 0.9*k}", "{v: 0.9*kk}", "8: model.A.v.v: in '0.9*kk'"),
        ("[5, 5, 4]", "[5, 4]", "constraints.state.max.x: expected 1 value"),
        ("{z: 2, x:", "{z: -5, x:", "crossed limits for 'z'"),
        ("{z: 2, x: [5, 5, 4]}", "[{x: 1}, {x: 1}]", "expected one mapping, or 3 for steps 0 to 2"),
        ("{z: 2, x: [5, 5, 4]}", "[{x: 1}, {x: 1}, {z: 1}]", "max[3]: expected the names of the"),
        ("max: {v: 1}", "max: {x: 1}", "table.region.max: expected a value for 'v' too"),
        ("k*x", "x*v", "outputs.load: expected a formula that is linear in the states and inputs"),
        ("k*x", "sin(x)", "found 'x' in sin()"),
        ("k*x", "1/f", "found 'f' in a divisor"),
        ("k*x", "x + k", "outputs.load: expected a constant offset, found the uncertain 'k'"),
        ("k*x", "x - x + c", "expected a formula that reads a state or an input"),
        ("k*x", "[1, 0, 0]", "expected a formula in the states and inputs, found a list of 3"),
        ("k*x", "load + x", "undefined name 'load'"),
        ("k*x", "x/0", "outputs.load: division by zero"),
        ("load: k*x", "v: x", "the name 'v' is used twice"),
        ("outputs:", "reference: {load: 1}\noutputs:", "reference.load: the output 'load' has an"),
        ("outputs:", "reference: 1\noutputs:", "reference: expected 3 values"),
        ("outputs:", "delay: 1\noutputs:", "delay: unknown key; it belongs under model"),
        ("R: 3", "R: 3, horizon: 3", "cost.horizon: unknown key; it belongs at the top level"),
        ("R: 3", "R: 3, gain: 3", "cost.gain: unknown key; expected one of Q, R, P,"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, old, new, message):
    text = NAMED + "outputs: {load: k*x}\n"
    assert text.count(old) == 1
    (tmp_path / "p.yaml").write_text(text.replace(old, new))
    with pytest.raises(ProblemError) as caught:
        load_problem(tmp_path / "p.yaml")
    assert message in str(caught.value) and caught.value.line


MANUAL = (Path(__file__).parents[2] / "docs/problem-file.md").read_text("utf-8")
TANKS = re.findall(r"```yaml\n(name: tanks.*?)```", MANUAL, re.DOTALL)[0]
JUNK = ["", "[]", "{}", "~", "[[]]", "0", "-1", ".inf", "1e99", "[1, [2]]", "{x: {}}", "{file: a}"]


def test_the_example_in_the_manual_is_completed_to_its_content():
    assert loaded(TANKS).reference @ [1, 2] == pytest.approx(2)


@pytest.mark.parametrize("text", [NAMED, TANKS], ids=["named", "tanks"])
def test_a_slip_of_the_hand_loads_or_is_refused_in_one_line(tmp_path, text):
    rng, words = np.random.default_rng(0), re.findall(r"\{[^{}]*\}|[\w.]+|\s+|.", text)
    for _ in range(150):
        changed = list(words)
        changed[rng.integers(len(words))] = rng.choice(JUNK if rng.random() < 0.6 else words)
        (tmp_path / "p.yaml").write_text("".join(changed))
        try:
            assert np.isfinite(load_problem(tmp_path / "p.yaml").reference).all()
        except ProblemError as error:
            assert error.source and "\n" not in str(error)


KEYS = [*SECTIONS[""].split(), "name", "time", "min", "max", "A", "B", "theta1", "theta2"]


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        ("Horizon", "horizon"),
        ("horzion", "horizon"),
        ("state", "states"),
        ("costs", "cost"),
        ("sampleTime", "sample_time"),
        ("offset-free", "offset_free"),
        ("contraint", "constraints"),
        ("params", "parameters"),
        ("mxa", "max"),
        *(
            (word, None)
            for word in [
                "solver",
                "notes",
                "method",
                "units",
                "C",
                "mix",
                "theta3",
                "terminal_cost",
            ]
        ),
        *(
            (word, None)
            for word in ["controller", "estimator", "simulink", "sample_rate", "options"]
        ),
    ],
)
def test_only_a_likely_slip_gets_a_suggestion(word, meant):
    assert suggest(word, KEYS).startswith(f"did you mean '{meant}'?" if meant else "expected one")


@pytest.mark.parametrize("section", SECTIONS)
def test_a_key_is_known_where_it_is_said_to_belong(section):
    for key in [*SECTIONS[section].split(), "absent"]:
        inside = keys = yaml.safe_load(NAMED)
        for part in filter(None, section.split(".")):
            inside = inside[part]
        inside[key] = "?"
        with pytest.raises(ProblemError) as caught:
            problem_from_dict(keys)
        assert ("unknown key" in caught.value.cause) == (key == "absent")
