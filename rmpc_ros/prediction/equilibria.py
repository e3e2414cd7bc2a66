"""The states and inputs at which the nominal plant rests."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.stage import Stage


def equilibria(stage: Stage, virtual_inputs: int) -> tuple[Array, Array]:
    """Return (Ex, Eu), whose columns span the nominal equilibria at their typical size.

    The last `virtual_inputs` inputs are zero in all of them.
    """
    n, scale = len(stage.A), np.r_[stage.scales.x, stage.scales.u]
    balance = np.hstack((stage.A - np.eye(n), stage.B)) * scale / scale[:n, None]
    basis = null_space(balance[:, : len(scale) - virtual_inputs], rcond=1e-12)
    basis = np.pad(basis, ((0, virtual_inputs), (0, 0)))
    basis = np.where(np.abs(basis) > 1e-14, basis, 0.0) * scale[:, None]
    return basis[:n], basis[n:]
