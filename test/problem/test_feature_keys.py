"""The keys of the features, and the core problem that they give."""

from pathlib import Path

import numpy as np
import pytest

from rmpc_ros.problem import ProblemError, load_problem, problem_from_dict
from rmpc_ros.problem.enclosing.core import core_of

CONFIG = Path(__file__).parents[2] / "config"
LIFT = (CONFIG / "lift.yaml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new", "key", "cause"),
    [
        ("delay: 1", "delay: 0.25", "model.delay", "whole number of steps"),
        ("delay: 1", "delay: -1", "model.delay", "whole number of steps"),
        ("delay: 1", "delay: 4", "model.delay", "fewer steps than the horizon"),
        ("state: [10, 0],", "state: [10],", "operating_point.state", "expected 2 values"),
        ("input: 3}", "inptu: 3}", "operating_point.inptu", "did you mean 'input'"),
        ("[0.002, 0.002]", "[0.002, -1]", "estimation_error", "at least 0"),
        ("[0.002, 0.002]", "[1, 0]", "estimation_error", "no room within the limit 'height'"),
        ("rate: {min: -0.3", "rate: {min: 0.1", "constraints.rate.min", "below 0"),
        ("rate: {min: -0.3", "rate: {min: ", "constraints.rate.min", "found nothing"),
        ("{speed: 100}", "{sped: 100}", "constraints.soft.sped", "did you mean 'speed'"),
        ("{speed: 100}", "{force: 100}", "constraints.soft.force", "always hard"),
        ("{speed: 100}", "{speed: 0}", "constraints.soft.speed", "above 0"),
        ("rate: 0.5", "rate: -1", "cost.rate", "negative"),
        ("offset_free: 2", "offset_free: 0.1", "offset_free", "at least the sample time"),
        ("offset_free: 2", "offset_free: true", "offset_free", "time constant"),
    ],
)
def test_a_bad_value_is_named_with_its_file_line_and_key(tmp_path, old, new, key, cause):
    path = tmp_path / "lift.yaml"
    path.write_text(LIFT.replace(old, new), encoding="utf-8")
    with pytest.raises(ProblemError, match=cause) as caught:
        load_problem(path)
    line = 1 + LIFT[: LIFT.index(old)].count("\n")
    assert (caught.value.source, caught.value.line, caught.value.key) == (str(path), line, key)


def test_a_problem_without_features_is_its_own_core():
    problem = load_problem(CONFIG / "mass_spring.yaml")
    assert problem.features is None and core_of(problem) is problem


def test_an_uncertain_limit_must_be_certain_at_the_operating_point(tmp_path):
    text = LIFT.replace("  soft:", "  linear: [{state: [damping, 0], max: 20}]\n  soft:")
    (tmp_path / "lift.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(ProblemError, match="'linear_1' has an uncertain value"):
        load_problem(tmp_path / "lift.yaml")


@pytest.mark.parametrize("seed", range(12))
def test_the_core_covers_the_estimate_and_its_limits_imply_the_true_ones(seed):
    rng, delay = np.random.default_rng(seed), seed % 3
    A, B, Bp, Cq, Dqu = (rng.normal(size=s) for s in [(3, 3), (3, 2), (3, 4), (4, 3), (4, 2)])
    C, Du, Dp, x0, u0 = (rng.normal(size=size) for size in (3, 2, 4, 3, 2))
    error, blocks = rng.uniform(0.01, 0.1, 3), [{"scalar": 2}, {"full": [2, 2]}]
    uncertainty = {"Bp": Bp, "Cq": Cq, "Dqu": Dqu, "blocks": blocks}
    stated = {
        "sample_time": 1,
        "horizon": 4,
        "states": ["a", "b", "c"],
        "inputs": ["f", "g"],
        "model": {"A": A, "B": B, "uncertainty": uncertainty, "delay": delay},
        "constraints": {"linear": [{"state": C, "input": Du, "uncertainty": Dp, "max": 1}]},
        "cost": {"Q": [1, 1, 1], "R": [1, 1]},
        "operating_point": {"state": x0, "input": u0},
        "estimation_error": error,
    }
    core = core_of(problem_from_dict(stated))
    model, limits = core.model, core.limits
    for _ in range(200):
        x, sent = rng.normal(size=3), rng.normal(size=(delay + 1, 2))  # the newest first
        e, next_e = error * rng.choice([-1, 1], (2, 3))
        Delta = np.diag([rng.choice([-1.0, 1.0])] * 4)
        Delta[2:, 2:] = np.linalg.qr(rng.normal(size=(2, 2)))[0]
        true_p = Delta @ (Cq @ (x - x0) + Dqu @ (sent[-1] - u0))
        following = A @ (x - x0) + B @ (sent[-1] - u0) + Bp @ true_p + next_e

        z, u = np.r_[x + e - x0, (sent[1:] - u0).ravel()], sent[0] - u0
        p = Delta @ (model.Cq @ z + model.Dqu @ u)
        predicted = model.A @ z + model.B @ u + model.Bp @ p
        assert (np.abs(following - predicted[:3]) <= model.bound[0] + 1e-12).all()
        np.testing.assert_allclose(predicted[3:], (sent[:-1] - u0).ravel(), atol=1e-12)
        slack = limits.upper[0] - limits.C @ z - limits.Du @ u - limits.Dp @ p
        assert slack[0] <= 1 - C @ x - Du @ sent[-1] - Dp @ true_p + 1e-12
