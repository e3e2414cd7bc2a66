"""The effects of the constants on one transition of a plant that is stated by its equations.

Multiplied out, each formula is a sum of products P g. P holds constant parameters alone, and g is
all the rest. Interval arithmetic bounds each g along the motion, which leaves the P to be learnt.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.adapting.transition import Allowances, Effects, Transition, pushes_of_blocks
from rmpc_ros.arrays import Array
from rmpc_ros.problem import Parameter, Problem
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.formulas import ExpressionError
from rmpc_ros.problem.reading.affine import ONE, expand
from rmpc_ros.problem.terms import Term

_TRIES, _SPARE = 6, 1.3  # to find a box that holds the motion, each wider than seemed needed
_PARTS = 4  # of a transition, on each of which the g are bounded


class NonlinearEffects:
    """The formulas are Σᵢ Σⱼ coefficients[i, :, j] Pᵢ gⱼ, where P₀ = 1."""

    def __init__(self, problem: Problem, constant: frozenset[str]) -> None:
        truth, self._allowances = problem.truth, Allowances(problem)
        assert truth is not None and truth.nonlinear is not None
        self._equations = equations = truth.nonlinear.equations
        self._stated, self._point, self._box = truth.stated, features_of(problem), problem.ranges
        region = dict.fromkeys(equations.signals, (-np.inf, np.inf)) | dict(truth.nonlinear.region)
        names = {name: Parameter(name, *sides) for name, sides in region.items()}
        names |= {each.name: each for each in problem.parameters}
        products = [
            (row, size, *_split(term, constant))
            for row, formula in enumerate(equations.formulas)
            for term, size in expand(formula, names, {}).items()
        ]
        self.terms = sorted({P for *_, P, _ in products} - {ONE}, key=lambda term: term.name)
        self._rests = list(dict.fromkeys(g for *_, g in products))
        n, factors = len(equations.states), [ONE, *self.terms]
        self._coefficients = np.zeros((len(factors), n, len(self._rests)))
        for row, size, P, g in products:
            self._coefficients[factors.index(P), row, self._rests.index(g)] += size

        low, high = np.array([P.range(self._box) for P in factors]).T
        self.centre, self._radius = (low + high)[1:] / 2, (high - low) / 2
        self._nominal = np.tensordot((low + high) / 2, self._coefficients, 1)
        self._uncertain = np.tensordot(self._radius, np.abs(self._coefficients), 1)
        w = slice(len(equations.signals), len(equations.signals) + truth.stated.Bw.shape[1])
        self._Bw = truth.plant.nominal[:, w]
        self._Bw_radius = sum((np.abs(S[:, w]) for S in truth.plant.slopes.values()), 0 * self._Bw)

    def of(self, transition: Transition) -> Effects | None:
        """Return the effects, or None if the motion cannot be bounded."""
        allowances, before, after = self._allowances, transition.before, transition.after
        (u,), (mean_u_error,), (u_error,) = allowances.inputs(transition, 1)
        first_error, last_error = allowances.of_state(before), allowances.of_state(after)
        try:
            if self._equations.continuous:
                seconds, change, box = (
                    transition.end - transition.start,
                    after - before,
                    first_error,
                )
                g, g_radius = self._mean_rests(transition, u, mean_u_error, u_error)
            else:
                seconds, change, box = 1.0, after, 0 * first_error
                g, g_radius = self._rests_on(np.r_[before, u], np.r_[first_error, u_error])
        except (ExpressionError, OverflowError):
            return None

        unsure = (np.abs(self._nominal) + self._uncertain) @ g_radius
        unsure += self._Bw_radius @ (np.abs(transition.w) + transition.w_radius)
        disturbed, point = seconds * (self._Bw * transition.w_radius).T, self._point
        noise = (
            disturbed,
            np.diag(seconds * unsure + box + last_error),
            pushes_of_blocks(
                self._stated, before - point.state, u - point.input, first_error, u_error
            ),
        )
        sizes = allowances.sizes
        return Effects(
            (change - seconds * (self._nominal @ g + self._Bw @ transition.w)) / sizes,
            (seconds * self._coefficients[1:] @ g / sizes)[:, None],
            np.concatenate(noise) / sizes,
            disturbed / sizes,
        )

    def _rests_on(self, centre: Array, radius: Array) -> tuple[Array, Array]:
        """Return the centre and the radius of each g, on a box of states and inputs."""
        sides = zip((centre - radius).tolist(), (centre + radius).tolist())
        box = self._box | dict(zip(self._equations.signals, sides))
        low, high = np.array([g.over(box) for g in self._rests]).T
        return (low + high) / 2, (high - low) / 2

    def _mean_rests(
        self, transition: Transition, u: Array, mean_u_error: Array, u_error: Array
    ) -> tuple[Array, Array]:
        """Bound the mean of each g between the two measurements. Raises OverflowError."""
        before, after, seconds = (
            transition.before,
            transition.after,
            transition.end - transition.start,
        )
        error = np.maximum(self._allowances.of_state(before), self._allowances.of_state(after))
        middle, half = (before + after) / 2, np.abs(after - before) / 2

        # No motion leaves a box about its start, if it is too slow for that anywhere in the box.
        reach = error + np.abs(after - before)
        for _ in range(_TRIES):
            rate, sway = self._rates_on(np.r_[before, u], np.r_[reach, u_error], transition)
            needed = error + seconds * (np.abs(rate) + sway)
            if (needed < reach).all():
                break
            reach = np.maximum(reach, _SPARE * needed)
        else:
            raise OverflowError

        # With a rate that is known to ± sway, it stays this near the line between its two ends.
        near = np.r_[half + error + seconds * sway / 2, u_error]
        sway = np.minimum(sway, self._rates_on(np.r_[middle, u], near, transition)[1])
        bulge = seconds * sway / 2

        parts = (np.arange(_PARTS)[:, None] + 0.5) / _PARTS
        radius = np.r_[half / _PARTS + error + bulge, u_error]
        on_parts = [self._rests_on(np.r_[x, u], radius) for x in before + parts * (after - before)]
        g, g_radius = np.mean(on_parts, axis=0)
        of_means, signals = np.r_[error + bulge / 2, mean_u_error], self._equations.signals
        for j, rest in enumerate(self._rests):
            if rest.factors == ((rest.name, 1),) and rest.name in signals:
                g_radius[j] = of_means[signals.index(rest.name)]
        return g, g_radius

    def _rates_on(
        self, centre: Array, radius: Array, transition: Transition
    ) -> tuple[Array, Array]:
        """Return the centre and the radius of each state's rate, on a box of states and inputs."""
        (g, g_radius), w, w_radius = (
            self._rests_on(centre, radius),
            transition.w,
            transition.w_radius,
        )
        sway = np.abs(self._nominal) @ g_radius + self._uncertain @ (np.abs(g) + g_radius)
        sway += np.abs(self._Bw) @ w_radius + self._Bw_radius @ (np.abs(w) + w_radius)
        return self._nominal @ g + self._Bw @ w, sway


def _split(term: Term, constant: frozenset[str]) -> tuple[Term, Term]:
    """Return the factors that hold constant parameters alone, and the others."""
    own = tuple(each for each in term.factors if Term((each,)).parameters.keys() <= constant)
    return Term(own), Term(tuple(each for each in term.factors if each not in own))
