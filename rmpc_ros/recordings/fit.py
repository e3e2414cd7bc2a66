"""By how much a problem's bounds must grow to explain each recorded transition."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.monitor import Monitor
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.core import core_of, core_state, operating_point
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.track import Sample


def growths(problem: Problem, samples: Sequence[Sample]) -> Array:
    """The least factor for the transition into each sample: at most 1 if it fits.

    It is NaN where a gap, a timing fault or an input that was not recorded leaves nothing to judge.
    The model is the controller's own, with the operating point, timing and estimation error.
    """
    core, features = core_of(problem), features_of(problem)
    monitor, memory = Monitor(Stage(core), operating_point(problem, core)), features.memory

    def state(k: int) -> Array:
        past = np.array([samples[k - 1 - age].u for age in range(memory)])
        return core_state(features, samples[k].x, past.reshape(memory, len(problem.inputs)))

    factors = np.full(len(samples), np.nan)
    for k in range(memory + 1, len(samples)):
        if any(sample.gap for sample in samples[k - memory : k + 1]):
            continue
        if samples[k - 1].timing_fault or samples[k].timing_fault:
            continue
        u = np.pad(samples[k - 1].u - features.input, (0, core.virtual_inputs))
        step = state(k - 1), u, state(k)
        if all(np.isfinite(vector).all() for vector in step):
            factor = monitor.growth(*step)
            factors[k] = min(factor, 1.0) if monitor.explains(*step) else max(factor, 1 + 1e-9)
    return factors
