"""The key `model.disturbance`: a box or a ball, which acts on ẋ or on the sampled state."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import expm, matrix_balance

from rmpc_ros.arrays import Array
from rmpc_ros.problem.model import AffineMatrix
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.values import Reader

_WORST_CONDITION = 1e6  # of the map from a held push to its effect, in balanced units


def disturbance_fields(model: Mapping[str, Entry]) -> dict[str, Entry]:
    """Return the keys under `model.disturbance`, if there is one."""
    entry = model.get("disturbance")
    return {} if entry is None else entry.fields(["bound"], ["Bw", "names", "norm", "time"])


def read_bound(
    fields: Mapping[str, Entry], reader: Reader, horizon: int, count: int
) -> tuple[Array, int]:
    """Return the bound on each entry of w at each step, and how many entries lie in a ball."""
    if not fields:
        return np.zeros((horizon, 0)), 0
    norm = reader.number(fields["norm"], infinite=True) if "norm" in fields else np.inf
    if norm not in (2, np.inf):
        fields["norm"].fail(f"expected 2 for a ball, or inf for a box, found {norm:g}")
    if norm == 2:
        bound = reader.schedule(fields["bound"], horizon, 1, "the radius of the ball")
    else:
        meaning = "one for each " + ("column of Bw" if "Bw" in fields else "state")
        bound = reader.schedule(fields["bound"], horizon, count, meaning)
    if (bound < 0).any():
        fields["bound"].fail(f"expected bounds on |w| of at least 0, found {bound.min():g}")
    return np.broadcast_to(bound, (horizon, count)), count if norm == 2 and count > 1 else 0


def is_on_the_samples(fields: Mapping[str, Entry], continuous: bool) -> bool:
    """Return whether a continuous plant's Bw w is what the disturbance adds to each next state."""
    if "time" not in fields:
        return False
    is_discrete = fields["time"].choice("discrete", "continuous") == "discrete"
    if not is_discrete and not continuous:
        fields["time"].fail("expected discrete, as the model is")
    return is_discrete and continuous


def held_equivalent(fields: Mapping[str, Entry], reader: Reader, A: AffineMatrix) -> AffineMatrix:
    """Return the Bw of ẋ under which a held w has the stated effect after one sample."""
    n, entry = len(A.nominal), fields["time"]
    if A.slopes or not A.nominal.any():  # under `model.dynamics`, A is zero at this point
        entry.fail(
            "expected a model with a constant A that is not zero; for any other, leave this key "
            "out and state the disturbance's effect on dx/dt"
        )
    effect = np.eye(n)
    if "Bw" in fields:
        effect = reader.matrix(fields["Bw"], n, None, "states × disturbances")
    assert reader.sample_time is not None
    seconds = reader.number(reader.sample_time)
    balanced, (unit, _) = matrix_balance(A.nominal * seconds, permute=False, separate=True)
    with np.errstate(all="ignore"):
        mean_flow = expm(np.block([[balanced, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
    sizes = np.linalg.svd(mean_flow, compute_uv=False) if np.isfinite(mean_flow).all() else [0.0]
    if sizes[-1] * _WORST_CONDITION <= max(sizes[0], 1.0):
        entry.fail(
            "at this sample time, a push that is held cannot move every state; "
            "expected a discrete model"
        )
    return AffineMatrix(
        unit[:, None] * np.linalg.solve(mean_flow, effect / unit[:, None]) / seconds
    )
