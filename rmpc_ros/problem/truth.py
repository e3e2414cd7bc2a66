"""The plant as the user stated it, at given parameter values. A simulation runs this."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, matrix_balance

from rmpc_ros.arrays import Array
from rmpc_ros.problem.equations import Nonlinear
from rmpc_ros.problem.formulas import Expression, ExpressionError, names_in
from rmpc_ros.problem.model import AffineMatrix, Model, Parameter
from rmpc_ros.problem.terms import Term


@dataclass(frozen=True, eq=False)
class Truth:
    """Kept when `Problem.model` only encloses the plant, or a simulation or a learner needs it."""

    stated: Model  # the user's own blocks and disturbance; its A, B and Bw are not sampled
    plant: AffineMatrix  # [A B Bw], in the file's time domain
    limits: AffineMatrix  # [C Du] of `Problem.limits`
    terms: Mapping[str, tuple[Term, Parameter]]
    hold: float | None  # the sample time of a continuous plant
    dynamics: tuple[Expression, ...] = ()  # ẋ or x⁺, to simulate in place of A x + B u
    nonlinear: Nonlinear | None = None  # under `model.dynamics`; `plant` is then its linear form

    @property
    def largest_w(self) -> Array:
        """The bound on each entry of the w of `plant`. A linear form adds entries of size one."""
        stated = self.stated.bound.max(axis=0)
        added = self.plant.nominal.shape[1] - sum(self.stated.B.shape) - len(stated)
        return np.concatenate((stated, np.ones(added)))

    @property
    def used_parameters(self) -> set[str]:
        """The names of the uncertain parameters that the plant's matrices or the limits hold."""
        return {name for term, _ in self.terms.values() for name in term.parameters}

    @property
    def simulated_names(self) -> set[str]:
        """The names that the formulas of `dynamics` hold."""
        return {name for tree in self.dynamics for name in names_in(tree)}

    @property
    def simulates_its_model(self) -> bool:
        """Whether a simulation runs the very plant that a certificate is about."""
        return self.dynamics == (self.nonlinear.equations.formulas if self.nonlinear else ())

    def _at(self, matrix: AffineMatrix, values: Mapping[str, float]) -> Array:
        total = matrix.nominal.copy()
        if self.nonlinear:  # its terms are taken at the equilibrium
            values = {**values, **self.nonlinear.at_rest}
        for name, slope in matrix.slopes.items():
            term, span = self.terms[name]
            try:
                total += slope * ((term.at(values) - span.centre) / span.radius)
            except (ExpressionError, OverflowError):
                where = ", ".join(f"{key} = {values[key]:g}" for key in term.parameters)
                raise ValueError(f"the model's term {name} has no value at {where}") from None
        return total

    def stated_at(self, values: Mapping[str, float]) -> Array:
        """[A B Bw] in the file's time domain, with the stated disturbances alone."""
        return self._at(self.plant, values)[:, : sum(self.stated.B.shape) + self.stated.Bw.shape[1]]

    def step_at(self, values: Mapping[str, float]) -> Array:
        """Φ with x⁺ = Φ (x, u, w), exact for a zero-order hold."""
        M = self.stated_at(values)
        if self.hold is None:
            return M
        square = np.vstack([M * self.hold, np.zeros((M.shape[1] - len(M), M.shape[1]))])
        balanced, (scale, _) = matrix_balance(square, permute=False, separate=True)
        return (expm(balanced) * scale[:, None] / scale)[: len(M)]

    def limits_at(self, values: Mapping[str, float]) -> Array:
        """[C Du] of the limit rows."""
        return self._at(self.limits, values)
