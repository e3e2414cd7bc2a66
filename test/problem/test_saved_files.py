"""Files as people save them give the clean result, or a message that says where and why not."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rmpc_ros.problem import ProblemError, capacity, load_problem

CLEAN = """\
format: 1  # température en °C
name: cart
sample_time: 0.001
horizon: 10
states: [x, v]
inputs: [f]
parameters:
  c: [0.5, 2]
  m: 2
model:
  A: [[1, 0.1], [-0.5, 1 - c/m**2]]
  B: [[0], [0.1]]
constraints:
  state: {min: [-1, -.inf], max: [1, 2]}
  input: {min: [-3], max: [3]}
cost:
  Q: [[1, 0], [0, 1]]
  R: [[4]]
table:
  edges: {x: [0, 1, 2], v: [0, 1]}
"""
A = "[[1, 0.1], [-0.5, 1 - c/m**2]]"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("my plants") / "a cart.yaml"


def load(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_problem(path)


def edited(old, new):
    assert CLEAN.count(old) == 1
    return CLEAN.replace(old, new)


def same(a, b):
    return pickle.dumps(replace(a, source="")) == pickle.dumps(replace(b, source=""))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac-roman"],
)
def test_encoding_and_line_ends_make_no_difference(path, encoding, newline):
    assert same(load(path, CLEAN.replace("\n", newline).encode(encoding)), load(path, CLEAN))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.001", "1e-3"),
        ("horizon: 10", "horizon: 010"),
        ("horizon: 10", "horizon:\u00a010.0"),
        ("[[4]]", "4"),
        ("[[4]]", "m^2"),
        ("[[0], [0.1]]", "[0, 0.1]"),
        ("[[0], [0.1]]", "'[0; 0.1]'"),
        ("[[1, 0], [0, 1]]", "[1, 1]"),
        (A, "'[1 0.1; -0.5 1 - c/m^2]'"),
        (A, "'[1, 0.1; ...\n    -0.5, (1 -c/m^2);]'"),
        (A, "[1 0.1; -0.5 1-c/m^2]"),
        (A, "[1, 0.1; -0.5, 1 - c/m^2]"),
        (A, "|\n    [1     0.1\n     -0.5  1-c/m^2]"),
        (A, "\n    - [1 0.1]\n    - [−0.5 1 − c/m^2]"),
        ("[-1, -.inf]", "'[-1 -Inf]'"),
        ("{min: [-3], max: [3]}", "{min: –3, max: 3}"),
        ("{min: [-3], max: [3]}", "{<<: {min: -3, max: 9}, max: 3}"),
        ("{x: [0, 1, 2], v: [0, 1]}", "{x: [&a 0, &b 1, 2], v: [*a, *b]}"),
        ("[0, 1, 2]", "[0,1,2]"),
        ("name: cart", "name: cart\nreference:"),
    ],
)
def test_another_spelling_makes_no_difference(path, old, new):
    assert same(load(path, edited(old, new)), load(path, CLEAN))


def test_a_stray_byte_in_a_comment_leaves_the_rest_utf8(path):
    with pytest.warns(UnicodeWarning):
        assert load(path, edited("[f]", "[débit]").encode() + b"# \xb0C").inputs == ("débit",)


def test_names_stay_text(path):
    text = edited("[f]", "[no]").replace("name: cart", "name: 1.10")
    problem = load(path, text)
    assert (problem.inputs, problem.name) == (("no",), "1.10")


def test_a_name_in_a_guessed_code_page_is_pointed_out(path):
    with pytest.warns(UnicodeWarning, match=":6: .*'débit' was read as Windows-1252"):
        assert load(path, edited("[f]", "[débit]").encode("cp1252")).inputs == ("débit",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon:", "horizn:", "4: horizn: unknown key; did you mean 'horizon'?"),
        ("  R:", "  r:", "18: cost.r: unknown key; did you mean 'R'?"),
        ("  R: [[4]]\n", "", "16: cost: the key 'R' is missing"),
        ("  m: 2", "  m: 2\n  c: 1", "10: parameters.c: duplicate key; it is also on line 8"),
        ("format: 1", "format: 2", "1: format: expected 1"),
        ("[[0], [0.1]]", "[0, 0, 1]", "12: model.B: expected 2 × 1 (states × inputs), found a"),
        (A, "\n    - [1, 0]\n    - [1]", "13: model.A: expected rows of one length"),
        ("c/m**2", "cc/m", "11: model.A[2][2]: in '1 - cc/m': undefined parameter 'cc'; did you"),
        ("c/m**2", "m/(c - c)", "11: model.A[2][2]: in '1 - m/(c - c)': division by zero"),
        ("[[4]]", "c", "18: cost.R: expected a constant, found the uncertain 'c'"),
        ("[[4]]", "-1", "18: cost.R: the weight is indefinite"),
        ("[[4]]", ".nan", "18: cost.R: expected a number, found NaN"),
        ("[[4]]", "1e999", "18: cost.R: expected a finite number"),
        ("[[4]]", "yes", "18: cost.R: in 'yes': undefined parameter"),
        ("max: [1, 2]", "max: [-2, 2]", "14: constraints.state: crossed limits for 'x'"),
        ("max: [3]", "max: ~", "15: constraints.input.max: expected a limit, found nothing"),
        ("format: 1", "```yaml\nformat: 1", "1: not valid YAML: remove the Markdown fence"),
        ("[0.5, 2]", "[2, 0.5]", "8: parameters.c: expected low ≤ high"),
        ("[f]", "[x]", "6: inputs[1]: the name 'x' is used twice"),
        ("0.001", "0", "3: sample_time: expected a time above 0"),
        ("horizon: 10", "horizon: 2.5", "4: horizon: expected a whole number from 1 to 500"),
        ("model:", "model:\n  time: continous", "11: model.time: unknown value 'continous'; did"),
        ("name: cart", "terminal: invarient", "2: terminal: unknown value 'invarient'; did you"),
        ("name: cart", "simulation: {parameters: {m: 3}}", "2: simulation.parameters.m: expected"),
        ("[0, 1, 2]", "[0, 2, 1]", "20: table.edges.x: expected two or more edges, each above"),
        ("table:", "table:\n  axes: {x: [1, 1], v: [2, 2]}", "20: table.axes: expected indep"),
        ("  m: 2", "\tm: 2", "9: not valid YAML: the line is indented with a tab"),
        ("[[4]]", "!!python/name:math.pi ''", "18: cost.R: expected plain data, found the tag"),
        ("[[4]]", "&a [*a]", "18: cost.R: the alias 'a' has no complete anchor"),
        ("table:", "---\ntable:", "20: expected one YAML document"),
    ],
)
def test_a_fault_is_named_with_its_file_line_and_key(path, old, new, message):
    with pytest.raises(ProblemError) as caught:
        load(path, edited(old, new))
    assert str(caught.value).startswith(f"{path}:{message}")


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("0.001", "0,001", "sample_time"),
        ("[0.5, 2]", "[0,5, 2]", "parameters.c"),
        ("[1, 0.1]", "[1, 0,1]", "model.A"),
        (A, "'[1 0,1; -0,5 1]'", "model.A"),
        ("max: [3]", "max: 3,5", "constraints.input.max"),
        ("[0, 1, 2]", "[0, 1,5, 7]", "table.edges.x"),
    ],
)
def test_a_decimal_comma_is_named(path, old, new, key):
    with pytest.raises(ProblemError, match="decimal comma") as caught:
        load(path, edited(old, new))
    assert caught.value.key == key


ALIASES = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(12)
)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param("# nothing\n", "empty", id="empty"),
        pytest.param("- 1\n", "expected a mapping", id="list"),
        pytest.param(b"\x89PNG\r\n\x1a\n\x00\x00", "control character", id="binary"),
        pytest.param(CLEAN.encode("utf-16")[:-1], "damaged utf-16", id="cut"),
        pytest.param("#" * (capacity.FILE_BYTES + 1), "larger than", id="size"),
        pytest.param("a: " + "[" * 50 + "]" * 50, "nested more than", id="nesting"),
        pytest.param(ALIASES, "aliases expanded", id="aliases"),
    ],
)
def test_what_is_not_a_problem_or_is_too_large_is_refused(path, content, cause):
    with pytest.raises(ProblemError, match=cause):
        load(path, content)


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    for target in (tmp_path, tmp_path / "absent.yaml"):
        with pytest.raises(ProblemError, match=re.escape(f"{target}: cannot read the file")):
            load_problem(target)


def manual_examples():
    manual = (Path(__file__).parents[2] / "docs/problem-file.md").read_text(encoding="utf-8")
    return re.findall(r"```yaml\n(format: .*?)```", manual, re.DOTALL)


def test_the_examples_in_the_manual_load(path):
    assert [load(path, text).name for text in manual_examples()] == ["cart", "everything"]


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.data())
def test_a_slip_of_the_hand_loads_or_gives_one_line(path, data):
    words = re.findall(r"[\w.]+|\s+|.", manual_examples()[-1])
    junk = ["", "[]", "{}", "~", "[[]]", "'[]'", "0", "-1", ".inf", "1e99", "[1, [2]]", "{a: 1}"]
    index = data.draw(st.integers(0, len(words) - 1))
    words[index] = data.draw(st.sampled_from(junk) | st.sampled_from(words) | st.text(max_size=3))
    try:
        problem = load(path, "".join(words))
    except ProblemError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
    else:
        assert problem.limits.lower.shape == (problem.horizon, len(problem.limits.names))
