"""The model holds the exactly sampled plant, tightly, and is exact at its equilibria."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.signal import cont2discrete

from rmpc_ros.examples import example_path
from rmpc_ros.offline.table import fingerprint
from rmpc_ros.problem import ProblemError, load_problem, problem_from_dict
from rmpc_ros.problem.enclosing.exponential import exponential
from rmpc_ros.problem.enclosing.overstatement import overstatement

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)
seeds = st.integers(0, 2**32)


def build(A, B, parameters, sample_time=0.1, time="continuous", **model):
    n, m = np.shape(B)
    return problem_from_dict(
        {
            "sample_time": sample_time,
            "horizon": 4,
            "states": [f"x{i}" for i in range(n)],
            "inputs": [f"u{i}" for i in range(m)],
            "parameters": parameters,
            "model": {"time": time, "A": A, "B": B, **model},
            "cost": {"Q": [1] * n, "R": [1] * m},
        }
    )


def sampled(A, B, T):
    A, B = np.array(A, float), np.array(B, float)
    return np.hstack(cont2discrete((A, B, np.eye(len(A)), 0 * B), T)[:2])


def needed_norm(model, Phi, deltas, scale=1.0):
    """The norm of the full block with which the model is Φ, given its scalar blocks."""
    rest, C = Phi - np.hstack([model.A, model.B]), np.hstack([model.Cq, model.Dqu])
    norm = 0.0
    for block, p, q in model.block_slices():
        if block.kind == "scalar":
            assert abs(deltas[block.name]) <= 1 + 1e-12
            rest = rest - deltas[block.name] * model.Bp[:, p] @ C[q]
        else:
            Delta = np.linalg.pinv(model.Bp[:, p]) @ rest @ np.linalg.pinv(C[q])
            rest, norm = rest - model.Bp[:, p] @ Delta @ C[q], np.linalg.norm(Delta, 2)
    assert_allclose(rest / scale, 0, atol=1e-9 * np.abs(Phi / scale).max())
    return norm


def delta(value, low, high):
    return (2 * value - low - high) / (high - low)


@seeded
@given(seeds)
def test_the_exponential_lies_within_its_error_bound(seed):
    rng = np.random.default_rng(seed)
    # So many terms leave room for the first degree only, which makes the error count.
    slopes = rng.normal(size=(50, 3, 3)) * 0.002
    slopes[0] *= 100
    nominal = rng.normal(size=(3, 3)) - rng.choice([0, 5]) * np.diag([1, 0, 0])
    Phi = exponential(nominal, slopes)
    for signs in rng.choice([-1.0, 1.0], (10, 50)):
        line = np.tensordot(np.r_[1, signs], Phi.coefficients, 1)
        assert (np.abs(expm(nominal + np.tensordot(signs, slopes, 1)) - line) <= Phi.error).all()


@seeded
@given(seeds, st.sampled_from([0.01, 0.1, 0.5]), st.integers(0, 2))
def test_a_random_badly_scaled_plant_is_enclosed(seed, T, decades):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 3)
    units = 10 ** rng.uniform(-decades, decades, n + m)
    scale = units[:n, None] / units
    M = rng.normal(size=(3, n, n + m)) * (rng.uniform(size=(3, n, n + m)) < 0.6) * scale
    text = np.array([[f"{c} + {a}*k/m + {b}/m" for c, a, b in r] for r in M.transpose(1, 2, 0)])
    model = build(text[:, :n], text[:, n:], {"k": [1, 2], "m": [2, 3]}, T).model
    for k, mass in [(1, 2), (1, 3), (2, 2), (2, 3), *rng.uniform((1, 2), (2, 3), (4, 2))]:
        true = (M[0] + k / mass * M[1] + M[2] / mass) / scale
        deltas = {"k/m": delta(k / mass, 1 / 3, 1), "1/m": delta(1 / mass, 1 / 3, 1 / 2)}
        Phi = sampled(true[:, :n], true[:, n:], T) * scale
        assert needed_norm(model, Phi, deltas, scale) <= 1


@seeded
@given(seeds, st.sampled_from([0, 30, 3000]))
def test_a_parameter_that_switches_within_the_sample_is_enclosed_if_it_is_declared(seed, decay):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(2, 3, 4)) * (rng.uniform(size=(2, 3, 4)) < 0.6)
    M[:, 0, 0] -= decay
    text = np.array([[f"{c} + {a}*k/m" for c, a in row] for row in M.transpose(1, 2, 0)])
    model = build(text[:, :3], text[:, 3:], {"k": [1, 2], "m": [2, 3]}, varying=["k"]).model
    for mass, ks in [(2, [1, 2]), (2, [2, 1]), (3, [2, 2]), (2.5, rng.choice([1, 2], 7))]:
        Phi = np.eye(4)
        for k in ks:
            Phi = expm(np.vstack([M[0] + k / mass * M[1], np.zeros(4)]) * 0.1 / len(ks)) @ Phi
        assert needed_norm(model, Phi[:3], {"k/m": delta(np.mean(ks) / mass, 1 / 3, 1)}) <= 1


def test_a_limit_cannot_share_a_parameter_that_varies_within_the_sample(tmp_path):
    tip = "{name: tip, state: [1, 0, length, 0], max: 1}"
    limit = f"  varying: [length]\nconstraints:\n  linear: [{tip}]"
    text = example_path("cart_pole").read_text().replace("constraints:", limit)
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(ProblemError, match=r"model.varying: length is in the limit 'tip'"):
        load_problem(tmp_path / "p.yaml")


def test_the_servo_is_enclosed_tightly_and_exact_at_rest():
    problem = load_problem(example_path("servo"))
    model, norms = problem.model, []
    for J in np.linspace(20, 30, 41):
        A = [
            [0, 1, 0, 0],
            [-1280.2 / J, -25 / J, 64.01 / J, 0],
            [0, 0, 0, 1],
            [128.02, 0, -6.401, -10.2],
        ]
        deltas = {"1/load_inertia": delta(1 / J, 1 / 30, 1 / 20)}
        norms.append(needed_norm(model, sampled(A, [[0], [0], [0], [1]], 0.1), deltas))
    assert 0.95 < max(norms) <= 1
    rest = np.array([1, 0, 20, 0])
    assert_allclose(model.Cq @ rest, 0, atol=1e-14)
    assert_allclose(model.A @ rest, rest, atol=1e-13)
    assert model.Bp.shape[1] <= 5 and len(model.Cq) <= 4
    assert 0 < overstatement(problem) < 0.25


@pytest.mark.parametrize("L", [1e-3, 1e-6])
def test_a_stiff_motor_is_enclosed(L):
    A = [[0, 1, 0], [0, -0.1, "0.05/J"], [0, -0.05 / L, f"-R/{L}"]]
    problem = build(A, [[0], [0], [1 / L]], {"J": [1e-3, 2e-3], "R": [2, 3]}, 0.02)
    for J, R in [(1e-3, 2), (1e-3, 3), (2e-3, 2), (2e-3, 3), (1.4e-3, 2.2)]:
        true = sampled(
            [A[0], [0, -0.1, 0.05 / J], [0, -0.05 / L, -R / L]], [[0], [0], [1 / L]], 0.02
        )
        deltas = {"1/J": delta(1 / J, 500, 1000), "R": delta(R, 2, 3)}
        assert needed_norm(problem.model, true, deltas) <= 1
    assert overstatement(problem) < 0.5


def test_a_plant_that_stays_affine_needs_no_remainder():
    problem = build([[0, 1], [0, -0.3]], [[0], ["1/m"]], {"m": [1, 4]})
    assert [(block.name, block.rows) for block in problem.model.blocks] == [("1/m", 1)]
    true = sampled([[0, 1], [0, -0.3]], [[0], [1 / 3]], 0.1)
    assert needed_norm(problem.model, true, {"1/m": delta(1 / 3, 0.25, 1)}) == 0
    assert overstatement(problem) == pytest.approx(0, abs=1e-9)


def test_a_known_plant_is_only_sampled():
    model = build([[0, 1], [-4, -1]], [[0], [1]], {}).model
    assert not model.blocks
    assert_allclose(np.hstack([model.A, model.B]), sampled([[0, 1], [-4, -1]], [[0], [1]], 0.1))


def test_products_in_a_discrete_model_get_a_block_each():
    A = [[1, 0.1], ["-0.1*k/m", "1 - 0.1*0.2/m"]]
    problem = build(A, [[0], ["0.1/m"]], {"k": [1, 2], "m": [2, 4]}, time="discrete")
    true = np.array([[1, 0.1, 0], [-0.05, 1 - 0.02 / 3, 0.1 / 3]])
    deltas = {"k/m": delta(0.5, 0.25, 1), "1/m": delta(1 / 3, 0.25, 0.5)}
    assert needed_norm(problem.model, true, deltas) == 0
    assert overstatement(problem) > 0  # k/m and 1/m cannot both be anywhere


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_held_disturbance_is_covered_whatever_the_parameters(time):
    disturbance = {"Bw": [0, "1/m"], "bound": [1, 2, 2, 3]}
    A, B = [[0, 1], ["-4/m", 0]], [[0], [1]]
    model = build(A, B, {"m": [1, 2]}, time=time, disturbance=disturbance).model
    for m in np.linspace(1, 2, 9):
        effect = np.array([0, 1 / m])
        if time == "continuous":
            effect = sampled([[0, 1], [-4 / m, 0]], [[0], [1 / m]], 0.1)[:, 2]
        # In the plane, it is enough to compare the extents along and across each column.
        sides = np.vstack([model.Bw.T, model.Bw.T @ [[0, 1], [-1, 0]]])
        needed = np.outer(disturbance["bound"], np.abs(sides @ effect))
        assert (needed <= model.bound @ np.abs(sides @ model.Bw).T).all()


def test_the_enclosure_ignores_weights_reference_and_the_last_bits_of_lapack(tmp_path, monkeypatch):
    first = load_problem(example_path("servo"))
    text = example_path("servo").read_text().replace("[100, 0,", "[1, 7,")
    (tmp_path / "other.yaml").write_text(text.replace("[1, 0, 20, 0]", "[-2, 0, -40, 0]"))
    for name in ("svd", "eigh", "inv", "pinv", "qr"):
        exact = getattr(np.linalg, name)

        def noisy(M, *arguments, exact=exact, **options):
            noise = 1e-13 * np.cos(np.arange(M.size)).reshape(M.shape)
            return exact(M * (1 + noise), *arguments, **options)

        monkeypatch.setattr(np.linalg, name, noisy)
    second = load_problem(tmp_path / "other.yaml")
    assert_array_equal(first.model.Bp, second.model.Bp)
    assert fingerprint(first) == fingerprint(second)


@pytest.mark.parametrize(
    ("A", "extra", "message"),
    [
        ([["1e6*k"]], {}, "model: the motion within one sample cannot be bounded"),
        ([["k"]], {"varying": ["K"]}, r"model.varying\[1\]: .*did you mean 'k'"),
        ([["k"]], {"varying": ["k"], "time": "discrete"}, "expected time: continuous"),
        ([[0]], {"uncertainty": {"Bp": 1, "Cq": 1, "blocks": [{"scalar": 1}]}}, "discrete time"),
    ],
)
def test_a_plant_that_cannot_be_enclosed_is_refused(A, extra, message):
    with pytest.raises(ProblemError, match=message):
        build(A, [[1]], {"k": [1, 2]}, **extra)
