"""One step of the plant, with the disturbance folded into p and everything scaled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.model import Block, Model

# Feedback tells two columns of Bp apart only if they differ by this share of their length, and sees
# a column only if it moves the state by this share of a typical size. To resolve less would take
# gains that magnify the rounding of a measured state.
_DISTINCT, _VISIBLE = 0.02, 1e-4


class Stage:
    """x⁺ = A x + B u + Bp p and q = Cq x + Dqu u + offset, where p ends with w.

    x and u keep the user's units, while p and q are of order one. The columns of U span Bp, or
    nearly: feedback can see ω = U⁺ Bp p = V p, the *innovation*, and no more of p.
    """

    def __init__(self, problem: Problem) -> None:
        model, self.scales = problem.model, scales_of(problem)
        self.A, self.B = model.A, model.B
        n = len(model.A)
        pushes, bound = _disturbance_blocks(model)
        largest = bound.max(axis=0, initial=0)
        w_scale = np.where(largest > 0, largest, 1.0)
        self.disturbances = len(pushes)  # the last blocks, and the last entries of q
        self.blocks = model.blocks + pushes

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
        self.p_scale = np.r_[p_scale, np.repeat(w_scale, [block.rows for block in pushes])]
        to_q = np.vstack((np.diag(1 / np.array(q_scale)), np.zeros((len(largest), len(q_scale)))))
        self.Cq, self.Dqu, self.Cq_final = to_q @ model.Cq, to_q @ model.Dqu, to_q @ model.Cq_final
        self.offset = np.hstack((np.zeros((len(bound), len(q_scale))), bound / w_scale))
        if problem.terminal == "invariant":  # a stored plan's step k is some later tick's step 0
            self.offset = np.maximum.accumulate(self.offset)
        self.Bp = self.fold(model.Bp, model.Bw)

        # A state that drifts grows large, and so does its rounding. Feedback never reads it.
        weights = ~self.scales.drifting / self.scales.x
        scaled = self.Bp * weights[:, None]
        floors = np.maximum(_DISTINCT * np.linalg.norm(scaled, axis=0), _VISIBLE)
        if self.scales.first_format:
            floors[:] = 1e-9 * np.abs(scaled).max(initial=0)
        chosen = _independent_columns(scaled, floors)
        self.U = self.Bp[:, chosen]
        self.U_inverse = np.linalg.pinv(scaled[:, chosen]) * weights if chosen else np.zeros((0, n))
        V = self.U_inverse @ self.Bp
        self.V = np.where(np.abs(V) > 1e-13, V, 0.0)

    def in_typical_sizes(self, model: Model) -> Model:
        """Return `model` with A and B on states and inputs of order one."""
        x, u = self.scales.x, self.scales.u
        return replace(model, A=self.A * x / x[:, None], B=self.B * u / x[:, None])

    def fold(self, Dp: Array, Dw: Array) -> Array:
        """Return the matrix on the scaled p that equals Dp p + Dw w."""
        return np.hstack((Dp, Dw)) * self.p_scale


def _disturbance_blocks(model: Model) -> tuple[tuple[Block, ...], Array]:
    """Return w as blocks, each of whose q is one constant, and those constants for each step.

    A ball is one full block, whose q is the radius. Every other entry of w is a scalar block.
    """
    in_ball, in_box = np.split(model.bound, [model.ball], axis=1)
    blocks = (Block("scalar", 1, 1),) * in_box.shape[1]
    if not model.ball:
        return blocks, in_box
    return (Block("full", model.ball, 1), *blocks), np.column_stack((in_ball.max(axis=1), in_box))


def _independent_columns(M: Array, floors: Array) -> list[int]:
    """Choose columns until each is within its floor of their span, the large and early first."""
    rest, chosen = M.copy(), []
    while ((norms := np.linalg.norm(rest, axis=0)) > floors).any():
        norms[norms <= floors] = 0.0
        j = int(np.argmax(norms > 0.61 * norms.max()))
        chosen.append(j)
        rest -= np.outer(rest[:, j], rest[:, j] @ rest) / norms[j] ** 2
    return sorted(chosen)
