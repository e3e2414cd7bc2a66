"""`model.transfer`, against the frequency response and SciPy's own simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from rmpc_ros import Controller, ProblemError, load_problem, problem_from_dict
from rmpc_ros.simulation import Plant, run_loop

BASE = {"sample_time": 0.1, "horizon": 8, "cost": {"Q": 1, "R": 0.1}}


def problem_of(transfer, time="discrete", **changes):
    return problem_from_dict(BASE | {"model": {"time": time, "transfer": transfer}} | changes)


def response(problem, output, inputs, **plant_options):
    """Return an output at each step, from rest."""
    plant, values = Plant(problem, **plant_options), []
    if output in problem.states:
        row = np.eye(len(problem.states + problem.inputs))[problem.states.index(output)]
    else:
        number = problem.outputs.names.index(output)
        row = np.r_[problem.outputs.C[number], problem.outputs.Du[number]]
    for u in inputs:
        values.append(row @ np.r_[plant.state, u])
        plant.step(u)
    return np.array(values)


def expected(numerator, denominator, time, u):
    if time == "continuous":
        numerator, denominator, _ = signal.cont2discrete((numerator, denominator), 0.1)
    numerator = np.ravel(numerator)
    return signal.lfilter(np.pad(numerator, (len(denominator) - len(numerator), 0)), denominator, u)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("seed", range(8))
def test_random_paths_respond_as_scipy_says(time, seed):
    rng, paths = np.random.default_rng(seed), []
    shared = np.poly(rng.uniform(-0.9, 0.9, 2))
    for output in ("p", "q"):
        for name in ("f", "g"):
            own = rng.uniform(1, 2) * np.poly(rng.uniform(-0.9, 0.9, rng.integers(1, 3)))
            a = np.r_[shared if rng.random() < 0.4 else own, np.zeros(rng.integers(2))]
            b = rng.normal(size=rng.integers(1, len(a) + 1))
            paths.append({"output": output, "input": name, "numerator": b, "denominator": a})
    problem, u = problem_of(paths, time), rng.normal(size=(12, 2))
    for output, own in (("p", paths[:2]), ("q", paths[2:])):
        parts = [expected(p["numerator"], p["denominator"], time, v) for p, v in zip(own, u.T)]
        assert_allclose(response(problem, output, u), sum(parts), atol=1e-7)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_uncertain_coefficients_may_be_lists_or_polynomials(time):
    v, u = "s" if time == "continuous" else "z", np.random.default_rng(0).normal(size=(10, 1))
    as_lists = {"numerator": ["k", "k*0.5"], "denominator": ["T", "1 + 0.2*T", 0.2, 0]}
    as_formulas = {"numerator": f"k*({v} + 1/2)", "denominator": f"(T*{v} + 1)*({v}^2 + 0.2*{v})"}
    truth = expected([1.2, 0.6], [2.9, 1.58, 0.2, 0], time, u[:, 0])
    for transfer in (as_lists, as_formulas):
        problem = problem_of(transfer, time, parameters={"k": [1, 1.3], "T": [2, 3]})
        found = response(problem, "y", u, parameters={"k": 1.2, "T": 2.9})
        assert_allclose(found, truth, atol=1e-10)


def test_the_states_are_what_their_names_say():
    spring = problem_of({"numerator": 3, "denominator": [2, 1, 4]}, "continuous")
    assert (spring.states, spring.inputs) == (("y", "y_d1"), ("u",))
    assert_allclose(spring.truth.plant.nominal, [[0, 1, 0], [-2, -0.5, 1.5]])

    late = problem_of({"numerator": [2, 1], "denominator": [1, -0.5, 0.1, 0], "output": "level"})
    assert late.states == ("level", "level_past1", "u_past1", "u_past2")
    after = Plant(late, initial_state=[1, 2, 3, 4]).step([5])
    assert_allclose(after, [0.5 * 1 - 0.1 * 2 + 2 * 3 + 4, 1, 5, 3])


def test_the_output_is_tracked_and_limited_by_name_beside_the_users_own_states():
    problem = problem_of(
        {"numerator": "k*(s + 3)", "denominator": [1, 1, 2], "output": "level"},
        "continuous",
        parameters={"k": [0.99, 1.01]},
        states=["a", "b"],
        constraints={"state": {"max": {"level": 1.05}}, "input": {"min": -2, "max": 2}},
        cost={"Q": {"level": 10}, "R": 0.01},
        reference={"level": 1},
        terminal="invariant",
    )
    run = run_loop(Controller(problem, grouping="tube"), Plant(problem), 40)
    assert run.certified.all() and run.states[:, 0].max() <= 1.05
    assert run.states[-1, 0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_systems_of_scipy_and_python_control_are_taken(dt):
    control, options = pytest.importorskip("control"), {"dt": dt} if dt else {}
    u = np.random.default_rng(0).normal(size=(8, 1))
    truth = expected([2, 1], [1, 0.3, 0.02], "discrete" if dt else "continuous", u[:, 0])
    for model in (
        signal.TransferFunction([2, 1], [1, 0.3, 0.02], **options),
        {"system": signal.ZerosPolesGain([-0.5], [-0.1, -0.2], 2, **options)},
        {"transfer": control.tf([2, 1], [1, 0.3, 0.02], dt or 0)},
    ):
        assert_allclose(response(problem_from_dict(BASE | {"model": model}), "y", u), truth)
    wide = control.tf([[[1], [2, 1]]], [[[1, 0.5], [1, 0.3, 0.02]]], dt or 0, outputs=["flow"])
    problem = problem_from_dict(BASE | {"model": wide, "inputs": ["f", "g"]})
    assert_allclose(response(problem, "flow", np.hstack((0 * u, u))), truth, atol=1e-12)


@pytest.mark.parametrize(
    ("transfer", "more", "message"),
    [
        ("numerator: [1, 2, 3], denominator: [1, 1]", "", "7: model.transfer.numerator: .* proper"),
        ("numerator: 1, denominator: [0, 0]", "", "7: model.transfer.denominator: .* not zero"),
        ("numerator: 1, denominator: [k, 1]", "", "may be zero within the range of k"),
        ("numerator: 1, denominator: [1, kk]", "", r"7: model.transfer.denominator\[2\]: .*'kk'"),
        ("numerator: 1, denominator: [1, 0,5, 2]", "", "denominator: .* decimal comma"),
        ("numerator: 1, denominator: sin(z)", "", "expected a polynomial in z"),
        ("numerator: 1, denominator: s + 1", "", "model.transfer.denominator: .*'s'"),
        ("numerator: 1, denominator: (z^150)^2", "", "an order of at most 200"),
        ("numerator: 1, denominator: 2", "", "7: model.transfer: it has 0 states"),
        ("numerator: 1", "", "7: model.transfer: the key 'denominator' is missing"),
        ("numerator: 1, denominator: z", "  A: 1", "8: model.A: expected either"),
        ("numerator: 1, denominator: z", "states: [a, b]", "8: states: expected 1 names"),
        ("numerator: 1, denominator: z", "inputs: [a, b]", "the key 'input' is missing"),
        ("numerator: 1, denominator: z", "inputs: [y]", "model.transfer: .* used twice"),
        ("numerator: 1, denominator: z, input: c", "inputs: [a]", "transfer.input: unknown input"),
        ("numerator: z, denominator: z + 1", "outputs: {y: u}", "8: outputs.y: .* already"),
    ],
)
def test_a_fault_is_named_by_the_users_own_key_and_line(tmp_path, transfer, more, message):
    head = "format: 1\nsample_time: 1\nhorizon: 3\ncost: {Q: 1, R: 1}\nparameters: {k: [-1, 1]}\n"
    (tmp_path / "plant.yaml").write_text(f"{head}model:\n  transfer: {{{transfer}}}\n{more}\n")
    with pytest.raises(ProblemError, match=message):
        load_problem(tmp_path / "plant.yaml")
