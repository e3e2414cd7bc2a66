"""Many transitions at once get the verdicts and the factors that each gets alone."""

import cvxpy
import numpy as np
import pytest

from installed import ROOT
from rmpc_ros import load_problem
from rmpc_ros.control.checks.monitor import Monitor
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.enclosing.core import core_of, core_state, operating_point
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.factors import factor_bounds
from rmpc_ros.recordings.fit import growths
from rmpc_ros.recordings.track import Sample

FILES = [path for path in sorted(ROOT.glob("config/**/*.yaml")) if "params" not in path.name]


@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_close_on_the_factor_of_a_cone_program(seed):
    rng, cases = np.random.default_rng(seed), 4
    n = rng.integers(2, 6)
    groups = [5 * rng.normal(size=(rng.integers(1, 4), width, n, cases)) for width in (1, 2, 3)]
    groups = groups[: 1 + seed % 3]
    r, radius = 20 * rng.normal(size=(n, cases)), rng.uniform(0.5, 2, cases)
    lower, upper = factor_bounds(groups, r, radius, lambda low, high: high - low < 1e-5 * low)
    for k in range(cases):
        blocks = [G[:, :, k].T for group in groups for G in group]
        factor, cs = cvxpy.Variable(), [cvxpy.Variable(G.shape[1]) for G in blocks]
        reaches = cvxpy.norm(r[:, k] - sum(G @ c for G, c in zip(blocks, cs))) <= radius[k]
        within = [cvxpy.norm(c) <= factor for c in cs]
        least = cvxpy.Problem(cvxpy.Minimize(factor), [reaches, *within]).solve("CLARABEL")
        assert (lower[k], upper[k]) == pytest.approx((least, least), rel=2e-5)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_each_verdict_is_the_monitors_also_at_the_edge_of_the_bounds(path):
    problem, rng = load_problem(path), np.random.default_rng(0)
    core, features, (n, m) = core_of(problem), features_of(problem), problem.model.B.shape
    stage, memory = Stage(core), features.memory
    monitor = Monitor(stage, operating_point(problem, core))
    samples, expected = [], []
    for size in [0.3, 0.99, 1.0, 1.0002, 1.01, 3.0] * 8:
        x = features.state + stage.scales.x[:n] * rng.uniform(-1, 1, n)
        inputs = features.input + stage.scales.u[:m] * rng.uniform(-1, 1, (memory + 1, m))
        z = core_state(features, x, inputs[:-1][::-1])
        u = np.pad(inputs[-1] - features.input, (0, core.virtual_inputs))
        q, pull = (
            stage.Cq @ z + stage.Dqu @ u + stage.offset.max(0),
            rng.normal(size=len(z)) @ stage.Bp,
        )
        p = []  # the farthest in some direction
        for block in stage.blocks:
            own, along, q, pull = (
                q[: block.columns],
                pull[: block.rows],
                q[block.columns :],
                pull[block.rows :],
            )
            if block.kind == "scalar":
                p += list(own * np.sign(own @ along))
            else:
                p += list(along * np.linalg.norm(own) / (np.linalg.norm(along) or 1))
        following = stage.A @ z + stage.B @ u + size * stage.Bp @ p
        following[:n] += 1e-4 * stage.scales.x[:n] * rng.normal(size=n) * (rng.random() < 0.15)
        samples += [Sample(0, x, each, k == 0) for k, each in enumerate(inputs)]
        samples.append(Sample(0, features.state + following[:n], np.full(m, np.nan), False))
        expected.append((monitor.growth(z, u, following), monitor.explains(z, u, following)))
    found = growths(problem, samples)
    found, (factors, fits) = found[~np.isnan(found)], np.array(expected).T
    assert list(found <= 1) == list(fits) and 0 < fits.sum() < len(fits)
    assert found == pytest.approx(factors, rel=2e-3)
