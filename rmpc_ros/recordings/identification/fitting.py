"""The nominal plant that fits best: the file's own model, or else one with every entry free."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import logm

from rmpc_ros.arrays import Array
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.identification.estimate import (
    CLEAR,
    SCANNED,
    Estimate,
    doubts,
    refined,
    shift_by_slow_loads,
    with_best_delay,
)
from rmpc_ros.recordings.identification.plants import FreePlant, Plant, stated_plant
from rmpc_ros.recordings.identification.template import Template
from rmpc_ros.recordings.identification.transitions import Log, Transitions

_RESOLUTION = 1e-7  # of a state's spread
_FITTED, _FEWEST_FITTED, _SLOPES = 8000, 1500, 5_000_000  # transitions, and derivatives in all
_DELAYS_TRIED = 8, 40  # steps: at least, so as to notice one beyond the horizon, and at most
_NEARLY_WHOLE = 0.02  # sample times
_FURTHEST_REST = 10.0  # deviations of each signal, from the recording to its operating point
_WORTH_MORE = 0.1  # the fall in deviance per transition that justifies a more elaborate model


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, and how far each of its entries may be from the truth."""

    estimate: Estimate
    doubts: Array
    shifts: Array  # by which a disturbance that persists may have put each parameter off
    depth: int  # the earlier inputs that a transition needs
    delay_is_known: bool
    log: Log  # the reading of the recording that it rests on


def fit_plant(template: Template, readings: Sequence[Transitions]) -> Fit:
    """Fit under the first reading of the recording's times, unless another suits it far better."""
    problem, steps = template.problem, readings[0]
    n, m = problem.model.B.shape
    unknowns = n + (len(problem.parameters) if template.has_model else n * (n + m))
    signals = np.hstack((steps.x, steps.input(0)))
    sizes, about = spread(signals), signals.mean(axis=0)
    most = int(np.clip(_SLOPES // (n * unknowns), _FEWEST_FITTED, _FITTED))
    searched = _deepest(steps, int(np.clip(problem.horizon - 1, *_DELAYS_TRIED))).excerpt(most)

    plant: Plant = FreePlant(np.eye(n, n + m), sizes, about, problem.sample_time, continuous=False)
    if template.has_model:
        plant = stated_plant(problem, template.parameters)
    guess = Estimate.guess(plant, _RESOLUTION * sizes[:n], offset=not template.has_model)
    guess = guess.changed(guess.delay_index, template.delay)
    estimate = with_best_delay(guess, searched)
    for other in readings[1:]:
        rival = with_best_delay(guess, replace(searched, log=other.log))
        if _is_worth_it(rival, estimate, searched):
            estimate, steps, searched = rival, other, replace(searched, log=other.log)
    if not np.isfinite(estimate.deviance):
        raise ValueError("the model has no finite value at some of the recorded states")
    if template.has_model:
        estimate = _with_any_offset(estimate, searched)
    else:
        estimate = _continuous_if_better(estimate, searched, template)

    depth = min(math.ceil(estimate.delay) + estimate.plant.continuous, searched.depth)
    fitted = steps.with_depth(depth).excerpt(most)
    estimate, known = _with_settled_delay(refined(estimate, fitted), fitted, template)
    if not template.has_model:
        estimate = _about_an_equilibrium(_with_integrators(estimate, fitted), fitted, template)
    shifts = shift_by_slow_loads(estimate, fitted) if template.has_model else 0 * estimate.vector
    return Fit(estimate, doubts(estimate, fitted), shifts, depth, known, steps.log)


def spread(signals: Array) -> Array:
    """Return a positive size for each column: its deviation, unless it stands still."""
    size, deviation = np.abs(signals).max(axis=0), signals.std(axis=0)
    return np.where(deviation > 1e-12 * size, deviation, np.where(size > 0, size, 1.0))


def _deepest(steps: Transitions, depth: int) -> Transitions:
    """Ask for as many earlier inputs as leave most of the transitions."""
    return steps.with_depth(min(depth, int(np.quantile(steps.log.known[steps.starts], 0.6)) - 1))


def _is_worth_it(richer: Estimate, simpler: Estimate, steps: Transitions) -> bool:
    return simpler.deviance - richer.deviance > max(CLEAR, _WORTH_MORE * len(steps))


def _with_any_offset(estimate: Estimate, steps: Transitions) -> Estimate:
    """A steady load that the model lacks would bias its parameters, so fit one if it shows."""
    loaded = refined(estimate.freed(estimate.offset_entries), steps)
    if estimate.deviance - loaded.deviance <= CLEAR + 2 * len(estimate.offset):
        return estimate
    return with_best_delay(loaded, steps)


def _continuous_if_better(discrete: Estimate, steps: Transitions, template: Template) -> Estimate:
    """Only a continuous model can have a latency that is no whole number of samples."""
    plant = discrete.plant
    assert isinstance(plant, FreePlant)
    M = plant.matrices(discrete.values)
    wanted = str(template.model.get("time")).strip().lower()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a poor logarithm only makes a poor start
        rates = logm(np.vstack((M, np.eye(M.shape[1])[len(M) :])))[: len(M)] / plant.sample_time
    required = wanted == "continuous" or "state_age" in template.model
    is_real = np.allclose(rates.imag, 0.0, atol=1e-6 / plant.sample_time)
    if wanted == "discrete" or not (np.isfinite(rates).all() and (is_real or required)):
        return discrete
    start = Estimate.guess(plant.like(rates.real, continuous=True), discrete.resolution, True)
    delays = {np.clip(discrete.delay + side, 0, steps.depth) for side in (-0.3, 0.3)}
    starts, few = [start.changed(start.delay_index, d) for d in delays], steps.excerpt(SCANNED)
    rough = min((refined(each, few, noisy=False) for each in starts), key=lambda e: e.deviance)
    if not required and refined(discrete, few, noisy=False).deviance - rough.deviance < CLEAR / 2:
        return discrete
    continuous = refined(rough, steps)
    if required and np.isfinite(continuous.deviance):
        return continuous
    between = abs(continuous.delay - round(continuous.delay)) > _NEARLY_WHOLE
    return continuous if between and _is_worth_it(continuous, discrete, steps) else discrete


def _with_settled_delay(
    estimate: Estimate, steps: Transitions, template: Template
) -> tuple[Estimate, bool]:
    """Make the delay a whole number if it may be one. Also say whether the recording shows it."""
    index = estimate.delay_index
    if not estimate.plant.continuous:
        return estimate, bool(np.ptp(steps.input(0), axis=0).any())
    jittering = refined(refined(estimate.freed(index + 1), steps, noisy=False), steps)
    if estimate.deviance - jittering.deviance > CLEAR:
        estimate = jittering
    delay, doubt = estimate.delay, doubts(estimate, steps)[index]
    if doubt > 1:
        return refined(estimate.changed(index, template.delay, fix=True), steps), False
    if abs(delay - round(delay)) <= max(doubt, _NEARLY_WHOLE):
        estimate = refined(estimate.changed(index, round(delay), fix=True), steps)
    return estimate, True


def _with_integrators(estimate: Estimate, steps: Transitions) -> Estimate:
    """Where nothing seems to depend on a state, such as a position, make that exact."""
    n, count = len(estimate.offset), estimate.delay_index
    values, doubt = estimate.values.reshape(n, -1), doubts(estimate, steps)[:count].reshape(n, -1)
    idle = np.eye(*values.shape) * (not estimate.plant.continuous)
    columns = (np.abs(values - idle) <= 0.6 * doubt).all(axis=0) & (np.arange(len(idle.T)) < n)
    if not columns.any():
        return estimate
    entries = np.flatnonzero(np.tile(columns, n))
    simpler = refined(estimate.changed(entries, idle.ravel()[entries], fix=True), steps)
    return estimate if _is_worth_it(estimate, simpler, steps) else simpler


def _about_an_equilibrium(estimate: Estimate, steps: Transitions, template: Template) -> Estimate:
    """Move the operating point to the one that the user would choose, or the nearest at rest."""
    plant, n = estimate.plant, len(estimate.offset)
    assert isinstance(plant, FreePlant)
    signals, point = np.hstack((steps.x, steps.input(0))), features_of(template.problem)
    stated = np.array(template.states_operating_point())
    near_zero = np.abs(signals).min(axis=0) <= 0.5 * np.ptp(signals, axis=0)
    unstated = np.where(near_zero, 0.0, plant.about)
    wanted = np.where(stated, np.r_[point.state, point.input], unstated)
    M = plant.sampled(estimate.values)
    balance = M - np.eye(*M.shape)

    def about(point: Array, offset: Array) -> Estimate:
        moved = replace(estimate, plant=plant.like(plant.matrices(estimate.values), about=point))
        return refined(moved.changed(estimate.offset_entries, offset, True), steps)

    there = about(wanted, np.zeros(n))
    if not _is_worth_it(estimate, there, steps):
        return there
    ease, drift = plant.sizes * np.where(stated, 1e-3, 1.0), estimate.offset
    drift = drift + balance @ (wanted - plant.about)
    U, gains, Vt = np.linalg.svd(balance * ease / plant.sizes[:n, None], full_matrices=False)
    furthest = np.abs(wanted - plant.about) + _FURTHEST_REST * plant.sizes

    # A drift that only a point far from the recording would stop is left to the disturbance.
    for rank in range(int((gains > 1e-10 * gains[0]).sum()), -1, -1):
        move = -ease * ((drift / plant.sizes[:n] @ U[:, :rank] / gains[:rank]) @ Vt[:rank])
        if (np.abs(wanted + move - plant.about) <= furthest).all():
            break
    return about(wanted + move, drift + balance @ move)
