"""What a plan's end state and its uncertainty will cost later on, by the user's own weights.

The cost-to-go is that of the best linear law for those weights, and not of the terminal law, which
is chosen for safety and is often slow. It shapes the motion, and has no part in the guarantee.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.channels import Channels
from rmpc_ros.prediction.cost import StageSignal
from rmpc_ros.prediction.riccati import even_weight, stationary
from rmpc_ros.prediction.stage import Stage

_SLIGHT_WEIGHTS = (1e-12, 1e-9, 1e-6, 1e-3)  # on everything; the least that gives a law is taken


@dataclass(frozen=True, eq=False)
class Outlook:
    """Two terms beside the user's cost."""

    on_q: StageSignal  # at each step: q, priced at what a p of its size costs from then on
    added: Array  # at step N: the weight that raises the user's own to the cost-to-go
    law: Array | None = None  # the best linear law, if the problem is for all time and has one


def outlook_of(
    stage: Stage,
    channels: Channels,
    running: StageSignal,
    final: StageSignal,
    for_all_time: bool,
) -> Outlook:
    """Return the terms for the cost signals `running` and `final`.

    A problem that is not `for_all_time` keeps the final weight that its user gave.
    """
    weight, own = running.nominal.T @ running.nominal, final.C.T @ final.C
    P = _best_law(stage, weight)[1] if for_all_time else own
    per_entry = np.einsum("ij,ik,kj->j", stage.Bp, P, stage.Bp)
    prices = (channels.p.sums(per_entry) / channels.p.lengths)[channels.q.of_entry]
    q = np.sqrt(np.maximum(prices, 0))[:, None] * np.hstack((channels.Cq, channels.Dqu))
    on_q = StageSignal(q[:, : len(P)], q[:, len(P) :], np.zeros((len(q), stage.Bp.shape[1])))
    if not for_all_time:
        return Outlook(on_q, np.zeros(own.shape))
    K, P = _best_law(stage, weight + q.T @ q)
    return Outlook(on_q, _excess(P, own), K)


def _best_law(stage: Stage, weight: Array) -> tuple[Array | None, Array]:
    """Return the law and its cost-to-go, or None and zero."""
    typical = np.r_[stage.scales.x, stage.scales.u]
    largest = (weight.diagonal() * typical**2).max()
    for slight in _SLIGHT_WEIGHTS if largest else ():
        if law := stationary(stage, weight + slight * largest * even_weight(stage)):
            return law
    return None, np.zeros(stage.A.shape)


def _excess(P: Array, own: Array) -> Array:
    """Return the part of P − own that is positive, where P + own has a unit diagonal."""
    size = np.sqrt(np.maximum((P + own).diagonal(), 0.0))
    divisor = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh((P - own) / divisor / divisor[:, None])
    return (vectors * np.maximum(values, 0)) @ vectors.T * size * size[:, None]  # type: ignore[no-any-return]
