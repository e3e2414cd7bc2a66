"""A status can be stamped before its own state, where /clock reaches the node after the state."""

import numpy as np
import pytest
from scipy.linalg import expm

from installed import ROOT
from rmpc_ros import load_problem
from rmpc_ros.recordings.streams import from_samples
from rmpc_ros.recordings.timing import fit_timing
from rmpc_ros.recordings.track import Sample

PERIOD = 50_000_000


def test_a_lagging_clock_does_not_turn_a_delay_into_a_model_fault():
    problem = load_problem(ROOT / "config" / "integrations" / "joint.yaml")
    flow = np.array([[0, 1, 0], [0, -0.3 / 0.41, 1 / 0.41], [0, 0, 0]])
    rng, x, acting, samples = np.random.default_rng(0), np.zeros(2), 0.0, []
    for k in range(2, 80):
        u, lag = rng.uniform(-1, 1), rng.integers(2)
        samples.append(Sample(k * PERIOD, x, np.array([u]), False, sent=(k - lag) * PERIOD))
        for seconds, held in ((0.03, acting), (0.02, u)):
            x = (expm(flow * seconds) @ np.r_[x, held])[:2]
        acting = u
    fit = fit_timing(problem, from_samples(samples))
    assert (fit.delay, fit.outside) == (pytest.approx(0.03, abs=0.002), 0)
