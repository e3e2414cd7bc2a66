"""Matrices from .mat and .npz files and from StateSpace objects give the typed problem."""

import contextlib
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, signal, sparse

from rmpc_ros import Controller, ProblemError, load_problem, problem_from_dict
from rmpc_ros.problem.reading.matrix_files import MatrixFileError, read_matrix

A, B = np.array([[0.0, 1], [-2, -0.5]]), np.array([[0.0], [3]])
SAMPLED = signal.cont2discrete((A, B, np.eye(2), 0 * B), 0.1)[:2]
FILE = """\
format: 1
sample_time: {{file: {0}, variable: Ts}}
horizon: 5
states: [x, v]
inputs: [f]
model:
  time: continuous
  A: {{file: {0}}}
  B: {{file: {0}}}
constraints: {{state: {{max: [0.5, .inf]}}, input: {{min: -1, max: 1}}}}
cost: {{Q: {{file: {0}, variable: weights}}, R: 0.01}}
reference: [0.6, 0]
"""
VARIABLES = {"A": A, "B": B, "Ts": 0.1, "weights": np.array([9, 1], np.int16)}
REST = {
    "horizon": 5,
    "constraints": {"state": {"max": [0.5, np.inf]}, "input": {"min": -1, "max": 1}},
    "cost": {"Q": [9, 1], "R": 0.01},
    "reference": [0.6, 0],
}
SAVERS = {
    "v7.mat": lambda path, v: io.savemat(path, v | {"s": {"t": "text"}}, do_compression=True),
    "v6.MAT": lambda path, v: io.savemat(path, v, appendmat=False),
    "v4.mat": lambda path, v: io.savemat(path, v, format="4"),
    "plain.npz": lambda path, v: np.savez(path, **v),
    "small.npz": lambda path, v: np.savez_compressed(path, **v | {"A": np.asfortranarray(A)}),
}


def assert_controls_the_oscillator(problem):
    assert_allclose(np.hstack([problem.model.A, problem.model.B]), np.hstack(SAMPLED))
    assert problem.sample_time == 0.1
    controller, x, positions = Controller(problem, method="fixed_gain"), np.zeros(2), []
    for _ in range(25):
        step = controller.step(x)
        assert step.certified
        x = SAMPLED[0] @ x + SAMPLED[1] @ step.u
        positions.append(x[0])
    assert 0.49 < max(positions) <= 0.5


@pytest.mark.parametrize("name", SAVERS)
def test_matrices_are_read_from_beside_the_problem_file(tmp_path, name):
    (tmp_path / "my data").mkdir()
    SAVERS[name](str(tmp_path / "my data" / name), VARIABLES)
    (tmp_path / "p.yaml").write_text(FILE.format(f"my data/{name}"))
    problem = load_problem(tmp_path / "p.yaml")
    assert_array_equal(problem.cost.Q, np.diag([9, 1]))
    assert problem.matrix_files == (str(tmp_path / "my data" / name),)
    assert_controls_the_oscillator(problem)


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("plain.npz", None, "holds no variable 'B'"),
        ("plain.npz", np.array([Trap(), Trap()]), "expected real numbers, found object"),
        ("plain.npz", B * 1j, "found complex128"),
        ("plain.npz", np.zeros((2, 1, 1)), "found 2 × 1 × 1"),
        ("plain.npz", np.zeros(3), "expected 2 × 1"),
        ("plain.npz", B * np.nan, "found NaN"),
        ("v7.mat", B * 1j, "found complex128"),
        ("v7.mat", np.zeros((0, 0)), "found 0 × 0"),
        ("v7.mat", np.zeros((500, 500)), "1 to 200,000 values"),
        ("v7.mat", sparse.csc_matrix(B), "only full numeric matrices"),
        ("v7.mat", {"field": B}, "only full numeric matrices"),
    ],
)
def test_a_bad_variable_is_named_with_its_place(tmp_path, monkeypatch, name, value, message):
    monkeypatch.chdir(tmp_path)
    SAVERS[name](name, {k: v for k, v in (VARIABLES | {"B": value}).items() if v is not None})
    Path("p.yaml").write_text(FILE.format(name))
    with pytest.raises(ProblemError, match=rf"^p.yaml:9: model.B.*{message}"):
        load_problem("p.yaml")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("a.mat", lambda path: None, "No such file"),
        ("a.mat", os.mkfifo, "regular file"),
        ("a.npz", lambda path: path.write_text("A = 1"), "is no .npz file"),
        ("a.mat", lambda path: path.write_text("# Created by Octave\n" * 9), "is no .mat file"),
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM"), "-v7"),
        ("a.mat", lambda path: SAVERS["v7.mat"](path, {"A": np.zeros(3_000_000)}), "unpacked"),
        ("a.csv", lambda path: None, "expected a .mat or .npz file"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, name, make, message):
    make(tmp_path / name)
    model = {"A": {"file": tmp_path / name}, "B": B}
    with pytest.raises(ProblemError, match=rf"^model.A: .*{message}"):
        problem_from_dict(
            REST | {"sample_time": 1, "states": ["x", "v"], "inputs": ["f"], "model": model}
        )


def test_a_declared_size_is_refused_before_anything_is_allocated(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("A.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(MatrixFileError, match="found 1000000 × 1000000"):
        read_matrix(tmp_path / "a.npz", "A")


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.sampled_from(sorted(SAVERS)), st.floats(0, 0.999), st.integers(0, 255), st.booleans())
def test_a_damaged_file_gives_a_matrix_or_a_message(tmp_path_factory, name, where, byte, cut):
    path = tmp_path_factory.getbasetemp() / name
    SAVERS[name](str(path), {"A": A})
    raw = bytearray(path.read_bytes())
    raw[int(where * len(raw))] = byte
    path.write_bytes(raw[: int(where * len(raw))] if cut else raw)
    with contextlib.suppress(MatrixFileError):
        assert read_matrix(path, "A").size <= 4


@pytest.mark.parametrize("library", ["control", "scipy.signal"])
def test_a_state_space_object_is_a_model(library):
    StateSpace = pytest.importorskip(library).StateSpace
    continuous = StateSpace(A, B, np.eye(2), 0 * B)
    discrete = StateSpace(*SAMPLED, np.eye(2), 0 * B, dt=0.1)
    assert_controls_the_oscillator(
        problem_from_dict(REST | {"model": continuous, "sample_time": 0.1})
    )
    model = {"system": discrete, "disturbance": {"Bw": [0, 1], "bound": 1e-4}}
    assert_controls_the_oscillator(problem_from_dict(REST | {"model": model}))

    for change, message in [
        ({"model": discrete, "sample_time": 0.2}, "sample_time: expected 0.1"),
        ({"model": continuous}, "'sample_time' is missing"),
        ({"model": {"system": discrete, "time": "continuous"}}, "model.time: expected discrete"),
        ({"model": {"system": discrete, "A": A}}, "model.A: expected either"),
        ({"model": {"system": [1, 1]}}, "expected a StateSpace or a TransferFunction"),
    ]:
        with pytest.raises(ProblemError, match=message):
            problem_from_dict(REST | change)


def test_python_control_lends_its_names_and_must_say_its_time_domain():
    control = pytest.importorskip("control")
    system = control.ss(A, B, np.eye(2), 0, dt=None, states=["x", "v"], inputs=["push"])
    with pytest.raises(ProblemError, match="dt=None"):
        problem_from_dict(REST | {"model": system, "sample_time": 0.1})
    model = {"system": system, "time": "continuous"}
    problem = problem_from_dict(REST | {"model": model, "sample_time": 0.1})
    assert (problem.states, problem.inputs) == (("x", "v"), ("push",))
