"""The effects of a linear plant's uncertain terms on one transition.

With z = (x, u, w), the plant is ẋ or x⁺ = (M + Σ δᵢ Sᵢ) z. Its nominal motion z̄ starts at the first
measurement. To first order, a term pushes by δᵢ Sᵢ z̄, and all the rest is bounded as noise. That
rest shrinks with the ranges, so each narrower problem lets the learner go further.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from rmpc_ros.adapting.transition import Allowances, Effects, Transition, pushes_of_blocks
from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.problem.analysis import spectral_radius
from rmpc_ros.problem.features import features_of

_PIECES = (8, 256)  # the fewest and the most, into which a continuous plant's time is cut
_FASTEST = 0.1  # the spectral radius of |A| times the length of a piece, if there can be so many
_MOST_FEEDBACK = 0.9  # of the uncertainty on itself, beyond which a transition tells nothing


class _Piece(NamedTuple):
    """One piece of the time. A push f moves its end by `held` · mean(f), ± `unheld` · max |f|."""

    seconds: float
    held: Array
    unheld: Array
    mean_held: Array  # from a held push to the mean state
    growth: Array  # bounds |exp(A t)| within the piece
    powers: Array  # of the piece's transition matrix, from 0 to the number of pieces


class LinearEffects:
    """Works in typical sizes, so that no choice of units can spoil an exponential."""

    def __init__(self, problem: Problem, constant: frozenset[str]) -> None:
        truth, self._allowances = problem.truth, Allowances(problem)
        assert truth is not None
        self._stated, self._continuous = truth.stated, truth.hold is not None
        self._point, (n, m) = features_of(problem), problem.model.B.shape
        self._sizes = sizes = self._allowances.sizes
        unit = np.r_[sizes, np.ones(truth.plant.nominal.shape[1] - n)] / sizes[:, None]
        self._M, self._cuts = truth.plant.nominal * unit, [n, n + m]

        names = sorted(truth.plant.slopes)
        terms = [truth.terms[name] for name in names]
        self._S = np.reshape([truth.plant.slopes[k] * unit for k in names], (-1, *unit.shape))
        self._moves = np.array([not term.parameters.keys() <= constant for term, _ in terms], bool)
        self._tells = np.array([bool(term.parameters.keys() & constant) for term, _ in terms], bool)
        telling = [each for each, tells in zip(terms, self._tells) if tells]
        self.terms = [term for term, _ in telling]
        self.centre = np.array([span.centre for _, span in telling])
        self._radius = np.array([span.radius for _, span in telling])
        self._all_terms = np.abs(self._S).sum(axis=0)

        fastest = spectral_radius(np.abs(self._M[:, :n])) * problem.sample_time
        self._count = int(np.clip(fastest / _FASTEST, *_PIECES)) if self._continuous else 1
        self._piece: _Piece | None = None

    def of(self, transition: Transition) -> Effects | None:
        """Return the effects, or None if the motion cannot be bounded."""
        count, sizes, n = self._count, self._sizes, len(self._sizes)
        piece = self._piece_of((transition.end - transition.start) / count)
        _, B, Bw = np.split(self._M, self._cuts, axis=1)
        u, mean_u_error, u_error = self._allowances.inputs(transition, count)
        u = u - self._point.input
        first = (transition.before - self._point.state) / sizes
        first_error = self._allowances.of_state(transition.before) / sizes

        # 1. Follow the nominal plant, and find each term's push in each piece.
        x, driven = np.tile(first, (count + 1, 1)), u @ B.T + Bw @ transition.w
        for k, added in enumerate(driven @ piece.held.T):
            x[k + 1] = piece.powers[1] @ x[k] + added
        mean_x, wander = self._within_pieces(piece, x[:-1], driven)
        z = np.hstack((mean_x, u, np.tile(transition.w, (count, 1))))
        pushes = z @ self._S.swapaxes(1, 2)  # (terms, pieces, n)

        # 2. Bound the true z's distance from the nominal, and so what the terms make of it.
        errors = np.hstack((u_error, np.tile(transition.w_radius, (count, 1))))
        direct, second_order = errors @ np.abs(self._M[:, n:]).T, errors @ self._all_terms[:, n:].T
        largest = ((np.abs(pushes) + wander).sum(axis=0) + direct + second_order).max(axis=0)
        x_error = self._farthest(piece, first_error, largest)
        if x_error is None:
            return None
        second_order += self._all_terms[:, :n] @ x_error

        # 3. What is not held over a piece, or is of second order, fills a box at the piece's end.
        unheld = direct + wander.sum(axis=0) + np.abs(pushes[self._moves]).sum(axis=0)
        second_order += wander[self._moves].sum(axis=0)
        boxes = unheld @ piece.unheld.T + second_order @ (np.abs(piece.held) + piece.unheld).T

        # 4. Carry it all to the time of the second measurement.
        onwards = piece.powers[-2::-1].swapaxes(1, 2)  # for rows, from the end of each piece
        of_push = piece.held.T @ onwards
        parts = (pushes[:, :, None] @ of_push)[:, :, 0]
        disturbed = (Bw * transition.w_radius).T @ of_push
        generators = [
            parts[~self._tells],
            disturbed,
            mean_u_error[:, :, None] * (B.T @ of_push),
            boxes[:, :, None] * onwards,
            first_error[:, None] * piece.powers[-1].T,
            np.diag(self._allowances.of_state(transition.after) / sizes),
            pushes_of_blocks(self._stated, first * sizes, u[0], first_error * sizes, u_error[0])
            / sizes,
        ]
        return Effects(
            (transition.after - self._point.state) / sizes - x[-1],
            parts[self._tells] / self._radius[:, None, None],
            np.concatenate([each.reshape(-1, n) for each in generators]),
            disturbed.sum(axis=0),
        )

    def _within_pieces(self, piece: _Piece, x: Array, driven: Array) -> tuple[Array, Array]:
        """Return each piece's mean state, and bound how far each term's push is from its mean."""
        n = len(self._sizes)
        if not self._continuous:
            return x, np.zeros((len(self._S), 1, n))
        rates, on_state = x @ self._M[:, :n].T + driven, self._S[:, :, :n].swapaxes(1, 2)
        later = np.abs(rates) @ (piece.growth - np.eye(n)).T
        wander = (np.abs(rates @ on_state) + later @ np.abs(on_state)) * piece.seconds / 2
        return x @ piece.held.T / piece.seconds + driven @ piece.mean_held.T, wander

    def _farthest(self, piece: _Piece, first_error: Array, push: Array) -> Array | None:
        """Bound the true state's distance from the nominal one, at every time that matters."""
        if not self._continuous:
            return first_error
        flows = np.abs(piece.powers[:-1]) @ piece.growth
        summed, n = flows.sum(axis=0) * piece.seconds, len(push)
        feedback = summed @ self._all_terms[:, :n]
        if not (np.isfinite(feedback).all() and spectral_radius(feedback) < _MOST_FEEDBACK):
            return None
        unfed = flows.max(axis=0) @ first_error + summed @ push
        return np.abs(np.linalg.solve(np.eye(n) - feedback, unfed))

    def _piece_of(self, seconds: float) -> _Piece:
        if self._piece is not None and self._piece.seconds == seconds:
            return self._piece
        n = len(self._sizes)
        A, one = self._M[:, :n], np.eye(n)
        step, held, unheld, mean_held, growth = A, one, 0 * one, 0 * one, one
        if self._continuous:
            chain = np.eye(3 * n, k=n)
            chain[:n, :n] = A * seconds
            step, once, twice = np.split(expm(chain)[:n], 3, axis=1)
            held, mean_held, growth = once * seconds, twice * seconds, expm(np.abs(A) * seconds)
            unheld = np.abs(A) @ growth * seconds**2 / 3  # as ∫∫ |s − t| ds dt is a third
        powers = [one]
        for _ in range(self._count):
            powers.append(step @ powers[-1])
        self._piece = _Piece(seconds, held, unheld, mean_held, growth, np.array(powers))
        return self._piece
