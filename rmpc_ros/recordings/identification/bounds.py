"""Shares the residuals of a fit among ranges, a disturbance and an estimation error."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.recordings.identification.cover import COVERED, Source, cheapest_cover, factors
from rmpc_ros.recordings.identification.directions import growth_with, own_directions
from rmpc_ros.recordings.identification.estimate import Estimate
from rmpc_ros.recordings.identification.noise import error_bounds, quantisation_steps, whitener
from rmpc_ros.recordings.identification.plants import StatedPlant
from rmpc_ros.recordings.identification.transitions import Transitions

FORGIVEN = 7.0  # resolutions, which is a little less than the monitor's tolerance
_LEAST_ERROR = 30.0  # resolutions
_POOL, _CHUNK_VALUES, _PASSES = 6000, 2_000_000, 4
_HARDEST = 100  # transitions
_RANGE_PENALTY = 1.1  # where a range and a disturbance explain the same, the disturbance is safer
_STEADY = 0.95  # of the mean square of an effect, that its mean accounts for
_MOST_BEND = 4.0  # times its mean
_LAST_RESORT = 3.0  # the penalty on a direction that the user's own Bw lacks
_ODD_SHAPE = 1.03  # the handicap of slanted columns, which are harder to read
_WORTH_RESHAPING = 0.75  # of the cost of the user's own Bw
_MOST_SPREADS, _WORTH_A_RANGE = 6, 0.15  # the latter in whitened lengths
_PEAK_SHARE = 0.35  # of its greatest length, at least, in the cost of a generator

Kind = Literal["unknown", "spread", "stated", "added", "given"]


@dataclass(frozen=True, eq=False)
class Part:
    """One source of residuals.

    An "unknown" is the entry `index` of the estimate. A "spread" is `direction` times the state or
    input `index`. A disturbance is "stated" in column `index` of the file's Bw, or is "added" along
    `direction`. What is "given", such as the effect of the estimation error, has a fixed range.
    """

    kind: Kind
    source: Source
    effect: Callable[[Transitions, Array], Array] | None = None  # from transitions and residuals
    direction: Array | None = None
    index: int = 0
    reach: tuple[float, float] = (0.0, 0.0)  # below and above zero

    def effect_on(self, steps: Transitions, residuals: Array) -> Array:
        """Return the generator: one for each transition, or one for all."""
        return np.asarray(self.direction) if self.effect is None else self.effect(steps, residuals)


@dataclass(frozen=True, eq=False)
class Bounds:
    """The tightest bounds, with no margin."""

    parts: list[Part]
    error: Array
    hardest: Transitions  # those that come nearest to the bounds
    outliers: Transitions  # the few, if any, that need far more than all the others

    def of_kind(self, kind: Kind) -> list[Part]:
        return [part for part in self.parts if part.kind == kind]


class Sharing:
    """The residuals of an estimate on the transitions that it may be fitted to."""

    def __init__(self, estimate: Estimate, steps: Transitions) -> None:
        assert estimate.noise is not None
        self._estimate, self._steps, self._noise = estimate.bare, steps, estimate.noise
        self._fitted, self._pool = estimate, steps.excerpt(_POOL)
        self._scatter = estimate.residuals(self._pool)
        self._offset = np.outer(estimate.offset, estimate.offset)  # it is part of the disturbance
        total = self._noise.total + self._scatter.T @ self._scatter / len(self._pool)
        self._whitener = whitener(total / 2 + self._offset)

    def tightest(self, ranges: Mapping[int, Source], stated: Array, axes: Array | None) -> Bounds:
        """Cover every transition.

        `ranges` has what each entry of the estimate may be, and `stated` the effect of the file's
        own disturbances. `axes` has that of one on each state, or is None if no others may take
        the place of the file's own.
        """
        locked, axes = axes is None, np.eye(len(stated)) if axes is None else axes
        error, n = self._error(), len(stated)
        box = error + np.abs(self._noise.A) @ error + FORGIVEN * self._estimate.resolution
        common = [Part("given", Source.fixed(1, 1), direction=each) for each in np.diag(box)]
        common += [
            *self._blocks(),
            *self._bend(),
            *self._unknowns(ranges, bool(stated.size), locked),
        ]

        # Try a box along the axes, one along the residuals' own directions, and the user's.
        covariance, sizes = self._noise.disturbance + self._offset, self._estimate.resolution
        own = own_directions(covariance, self._estimate.residuals(self._pool), sizes)
        choices, shapes = [], [(axes, 1.0), (own, _ODD_SHAPE)][:n]
        for directions, handicap in () if locked else shapes:
            added = self._disturbances(directions, common)
            choices.append(([*common, *added, *self._spreads(directions)], handicap))
        if stated.size or locked:
            source = Source(penalty=_LAST_RESORT)
            spare = [Part("added", source, direction=d) for d in (axes if locked else own).T]
            theirs = [replace(p, kind="stated") for p in self._disturbances(stated, common)]
            choices.append(([*common, *theirs, *spare, *self._spreads(own)], _WORTH_RESHAPING))
        solved = [(*self._solved(parts, self._pool), handicap) for parts, handicap in choices]
        parts = min(solved, key=lambda each: each[1] * each[2])[0]
        return self._on_all(self._without_idle_ranges(parts), error)

    def _error(self) -> Array:
        noise, pool = self._noise, self._pool
        error = error_bounds(noise, self._scatter, pool.chained)
        grid = quantisation_steps(pool.x)
        grid = np.where(noise.total.diagonal() > grid**2 / 24, grid, 0.0)
        only_rounded = noise.error < 1.25 * grid**2 / 12
        error = np.where(only_rounded, grid / 2, np.maximum(error, grid / 2))
        return np.where(error > _LEAST_ERROR * self._estimate.resolution, error, 0.0)

    def _unknowns(self, ranges: Mapping[int, Source], disturbed: bool, locked: bool) -> list[Part]:
        """A range may grow beyond its doubt if the residuals grow with its effect.

        So may that of a load, whose effect is always the same, in a file that is not `disturbed`.
        """
        parts, residuals = [], self._estimate.residuals(self._pool)
        for index, source in ranges.items():
            part = Part("unknown", source, partial(self._estimate.effect, index), index=index)
            effect = part.effect_on(self._pool, residuals) @ self._whitener.T
            steady = (
                np.square(effect.mean(axis=0)).sum() > _STEADY * np.square(effect).mean(0).sum()
            )
            is_load = steady and not disturbed
            most = source.most if is_load or locked or self._growth(part) else source.least
            penalty = 1 / _RANGE_PENALTY if is_load else _RANGE_PENALTY
            parts.append(replace(part, source=Source(source.least, most, False, penalty)))
        return parts

    def _bend(self) -> list[Part]:
        """A varying latency moves the state along a curve, which the file's range covers too."""

        def effect(steps: Transitions, residuals: Array) -> Array:
            return residuals - self._fitted.residuals(steps) - self._fitted.offset

        jitter = self._fitted.vector[self._fitted.delay_index + 1]
        return [Part("given", Source.fixed(0.0, _MOST_BEND), effect)] if jitter else []

    def _blocks(self) -> list[Part]:
        """Return a box that lies within what each of the file's full blocks can do."""
        plant, parts = self._estimate.plant, []

        def effect(column: Array, signal: Array, steps: Transitions, _: Array) -> Array:
            return np.outer(np.linalg.norm(self._signals(steps) @ signal.T, axis=1), column)

        if isinstance(plant, StatedPlant):
            for block, p, q in plant.model.block_slices():
                signal = np.hstack((plant.model.Cq, plant.model.Dqu))[q] / np.sqrt(block.rows)
                for column in plant.model.Bp[:, p].T if block.kind == "full" else ():
                    parts.append(Part("given", Source.fixed(1, 1), partial(effect, column, signal)))
        return parts

    def _disturbances(self, directions: Array, others: list[Part]) -> list[Part]:
        """The error's box is roomy, and would hide a disturbance. So each gets a least bound."""
        dual = np.linalg.pinv(self._whitener @ directions) @ self._whitener
        noise = self._noise
        variance, total = ((dual @ M * dual).sum(axis=1) for M in (noise.disturbance, noise.total))
        varying = any(part.source.most != part.source.least for part in others)
        faint = max(0.005, 10 / len(self._pool))  # a share of the variance that may be chance
        real = (faint * total < variance) & (variance < 0.85 * total) & (not varying)
        floors = real * np.sqrt(2 * variance)
        return [
            Part("added", Source((least, least)), direction=direction, index=index)
            for index, (direction, least) in enumerate(zip(directions.T, floors))
        ]

    def _spreads(self, directions: Array) -> list[Part]:
        """Return the likeliest ways in which a fitted A and B are uncertain."""
        if isinstance(self._estimate.plant, StatedPlant):
            return []

        def effect(direction: Array, index: int, steps: Transitions, _: Array) -> Array:
            return np.outer(self._signals(steps)[:, index], direction)

        parts = [
            Part("spread", Source(penalty=_RANGE_PENALTY), partial(effect, d, index), d, index)
            for d in directions.T
            for index in range(self._signals(self._pool).shape[1])
        ]
        scores = np.array([self._growth(part) for part in parts])
        return [parts[i] for i in np.argsort(-scores)[: 2 * _MOST_SPREADS] if scores[i]]

    def _without_idle_ranges(self, parts: list[Part]) -> list[Part]:
        """Each range slows the controller. Drop those that may go and save little, least first."""

        def optional(part: Part) -> bool:
            return part.kind in ("spread", "unknown") and not any(part.source.least)

        parts, cost = self._solved(
            [p for p in parts if any(p.reach) or not optional(p)], self._pool
        )
        while places := [i for i, part in enumerate(parts) if optional(part)]:
            lengths = _lengths(self._equations(parts, self._pool)[0])
            least = min(places, key=lambda i: lengths[i] * sum(parts[i].reach))
            fewer, dearer = self._solved(parts[:least] + parts[least + 1 :], self._pool)
            if dearer - cost > _WORTH_A_RANGE and len(places) <= _MOST_SPREADS:
                break
            parts, cost = fewer, dearer
        return parts

    def _on_all(self, parts: list[Part], error: Array) -> Bounds:
        """Add the transitions that the pool's bounds leave out, until there are none."""
        steps, pool = self._steps, self._pool
        for turn in range(_PASSES + 1):
            needed = self._needed(parts, steps)
            hardest = np.argsort(-needed)[: _POOL // 4]
            if needed[hardest[0]] <= COVERED or len(pool) == len(steps) or turn == _PASSES:
                break
            pool = replace(pool, starts=np.union1d(pool.starts, steps.starts[hardest]))
            parts, _ = self._solved(parts, pool)
        return Bounds(parts, error, steps[np.sort(hardest[:_HARDEST])], self._outliers())

    def _outliers(self) -> Transitions:
        chunks = self._steps.chunks(_CHUNK_VALUES // 20)
        sizes = np.concatenate(
            [
                np.abs(self._estimate.residuals(each) @ self._whitener.T).max(axis=1)
                for each in chunks
            ]
        )
        return self._steps[sizes > max(4 * np.quantile(sizes, 0.99), 6.0)]

    def _needed(self, parts: list[Part], steps: Transitions) -> Array:
        parts = [part for part in parts if any(part.reach)]
        reach = np.array([part.reach for part in parts])
        chunks = steps.chunks(max(_CHUNK_VALUES // (len(parts) * len(self._whitener)), 100))
        return np.concatenate([factors(*self._equations(parts, each), reach) for each in chunks])

    def _solved(self, parts: list[Part], steps: Transitions) -> tuple[list[Part], float]:
        generators, residuals = self._equations(parts, steps)
        lengths = _lengths(generators)
        cover = cheapest_cover(generators, residuals, [part.source for part in parts], lengths)
        found = [replace(part, reach=tuple(ends)) for part, ends in zip(parts, cover.reach)]
        given = [
            np.mean(p.source.least) * size for p, size in zip(parts, lengths) if p.kind == "given"
        ]
        return found, cover.cost - sum(given)

    def _equations(self, parts: list[Part], steps: Transitions) -> tuple[Array, Array]:
        """Return the generators and the residuals, both whitened."""
        residuals = self._estimate.residuals(steps)
        generators = np.empty((*residuals.shape, len(parts)))
        for j, part in enumerate(parts):
            generators[:, :, j] = part.effect_on(steps, residuals) @ self._whitener.T
        return generators, residuals @ self._whitener.T

    def _growth(self, part: Part) -> float:
        generator = (
            part.effect_on(self._pool, self._estimate.residuals(self._pool)) @ self._whitener.T
        )
        return growth_with(generator, self._scatter @ self._whitener.T)

    def _signals(self, steps: Transitions) -> Array:
        plant = self._estimate.plant
        acting = steps.input(round(self._estimate.delay))
        return np.hstack((steps.x - plant.state, acting - plant.input))


def _lengths(generators: Array) -> Array:
    squares = np.square(generators).sum(axis=1)
    return np.sqrt(np.maximum(squares.mean(axis=0), _PEAK_SHARE**2 * squares.max(axis=0)))
