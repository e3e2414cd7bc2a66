"""One step of the plant, with the disturbance folded into p and everything scaled."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.problem.model import Block, Problem

# A long horizon moves a plant so far that its typical sizes would say little about one step. The
# tube form and the tail stop at this many steps. The LMIs cannot, since tables store their scaling.
SHORT_HORIZON = 20


class Stage:
    """x⁺ = A x + B u + Bp p and q = Cq x + Dqu u + offset, where p ends with w.

    x and u keep the user's units, while p and q are of order one. Bp = U V with U of full
    column rank: feedback can see ω = V p, the *innovation*, and no more of p.
    """

    def __init__(self, problem: Problem, most_steps: int | None = None) -> None:
        """`most_steps` is the longest horizon by which to judge typical sizes."""
        model, self.scales = problem.model, scales_of(problem, most_steps)
        self.A, self.B = model.A, model.B
        n = len(model.A)
        largest = model.bound.max(axis=0, initial=0)
        w_scale = np.where(largest > 0, largest, 1.0)
        self.disturbances = len(largest)  # the last blocks, and the last entries of p and q
        self.blocks = model.blocks + (Block("scalar", 1, 1),) * len(largest)

        size = np.abs(np.hstack((model.Cq, model.Dqu))) @ np.r_[self.scales.x, self.scales.u]
        size = np.maximum(size, np.abs(model.Cq_final) @ self.scales.x)
        p_scale, q_scale, first = [], [], 0
        for block in model.blocks:
            part = size[first : first + block.columns]
            part = np.where(part > 0, part, part.max() or 1.0)
            # δ·I commutes with any diagonal scaling, a full block only with a multiple of I.
            p_scale += list(part) if block.kind == "scalar" else [part.max()] * block.rows
            q_scale += list(part) if block.kind == "scalar" else [part.max()] * block.columns
            first += block.columns
        self.p_scale = np.r_[p_scale, w_scale]
        to_q = np.vstack((np.diag(1 / np.array(q_scale)), np.zeros((len(largest), len(q_scale)))))
        self.Cq, self.Dqu, self.Cq_final = to_q @ model.Cq, to_q @ model.Dqu, to_q @ model.Cq_final
        self.offset = np.hstack((np.zeros((len(model.bound), len(q_scale))), model.bound / w_scale))
        if problem.terminal == "invariant":  # a stored plan's step k is some later tick's step 0
            self.offset = np.maximum.accumulate(self.offset)
        self.Bp = self.fold(model.Bp, model.Bw)

        scaled = self.Bp / self.scales.x[:, None]
        U = _independent_columns(scaled)
        self.U = U * self.scales.x[:, None]
        self.U_inverse = np.linalg.pinv(U) / self.scales.x if U.size else np.zeros((0, n))
        V = self.U_inverse @ self.Bp
        self.V = np.where(np.abs(V) > 1e-13, V, 0.0)

    def fold(self, Dp: Array, Dw: Array) -> Array:
        """Return the matrix on the scaled p that equals Dp p + Dw w."""
        return np.hstack((Dp, Dw)) * self.p_scale


def _independent_columns(M: Array) -> Array:
    """Return columns of M that span its range, favouring the large and then the early ones."""
    rest, chosen = M.copy(), []
    floor = 1e-9 * np.abs(M).max(initial=0)
    while rest.size and (norms := np.linalg.norm(rest, axis=0)).max() > floor:
        j = int(np.argmax(norms > 0.61 * norms.max()))
        chosen.append(j)
        rest -= np.outer(rest[:, j], rest[:, j] @ rest) / norms[j] ** 2
    return M[:, sorted(chosen)]
