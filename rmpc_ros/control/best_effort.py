"""The last rung of the ladder: an input for a tick that nothing certifies. It promises nothing."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.recovery import OnBrokenLimit
from rmpc_ros.control.regime import Regime
from rmpc_ros.prediction.step import Source, Step


class BestEffort:
    """Chooses among a way back within the limits, the solver's input, a law and the safe input."""

    def __init__(
        self, safe_input: Array, holds_in_place: bool, on_broken_limit: OnBrokenLimit
    ) -> None:
        """If it `holds_in_place`, the input that holds the plant stands in for `safe_input`."""
        self._safe_input, self._holds_in_place = safe_input, holds_in_place
        self._on_broken_limit = on_broken_limit
        self._refuge: Array | None = None  # the centre at which it stops the plant

    def safe_input(self, regime: Regime, state: Array) -> Array:
        """Return the safe input at the user's `state`."""
        holder = regime.holder
        return holder.input_at(state) if holder and self._holds_in_place else self._safe_input

    def step(self, regime: Regime, state: Array, x: Array, solved: Step) -> tuple[Step, str]:
        """Return a step at the core problem's state x, with any reason for its choice."""
        recovery, terminal = regime.recovery, regime.terminal
        refuge, self._refuge = self._refuge, None
        if recovery and not solved.certified:
            if self._on_broken_limit == "safe_input" and recovery.broken(x).any():
                step = self._safe_step(regime, state).but(tightest=solved.tightest)
                return step, "beyond a limit: safe input"
            if self._on_broken_limit == "recover" and (u := recovery.input_at(x)) is not None:
                step = Step(u, False, Source.BEST_EFFORT, tightest=solved.tightest)
                return step, "returning from beyond a limit, within the others"
        if np.isfinite(solved.u).all():
            return Step(solved.u, False, Source.BEST_EFFORT, tightest=solved.tightest), ""
        if terminal and (theta := terminal.holding(x)) is not None:
            return Step(terminal.law(x, theta), False, Source.BEST_EFFORT), ""

        # Under a load that the model lacks, a centre that followed the state would creep. And
        # another band may have left the plant further out than this one allows.
        keeps_its_centre = self._holds_in_place or bool(regime.narrowing)
        if terminal and (regime.core.timed or keeps_its_centre):  # a hiccup must not cut the power
            theta = refuge
            if theta is None:
                theta = terminal.nearest(regime.rest_near(x) if regime.narrowing else x)
            self._refuge = theta if keeps_its_centre else None
            step = Step(terminal.law(x, theta), False, Source.BEST_EFFORT)
            return step, "no certified plan: coming to rest"
        return self._safe_step(regime, state), "no certified plan: safe input"

    def gap(self) -> None:
        """Choose afresh where to stop, since the plant may have moved."""
        self._refuge = None

    def end(self, regime: Regime) -> None:
        """Take note that a step is certified, or that this regime is left."""
        self._refuge = None
        if regime.recovery:
            regime.recovery.reset()

    def _safe_step(self, regime: Regime, state: Array) -> Step:
        u = self.safe_input(regime, state) - regime.features.input
        return Step(np.pad(u, (0, regime.core.virtual_inputs)), False, Source.BEST_EFFORT)
