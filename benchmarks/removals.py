"""The safety checks, each with the edit of the source that takes it away."""

from __future__ import annotations

from typing import NamedTuple


class Removal(NamedTuple):
    """Replacing `old` by `new` in a `file` below rmpc_ros/ removes one `check`."""

    part: str
    file: str
    check: str
    old: str
    new: str

    def applied_to(self, source: str) -> str:
        """Return the source without the check. Raises ValueError unless `old` stands once in it."""
        if source.count(self.old) != 1:
            raise ValueError(f"{self.file} has {self.old!r} {source.count(self.old)} times")
        return source.replace(self.old, self.new)


_PASSES = "if not objection:"


def _unguarded(rung: str) -> str:
    """Return the ladder's test of an offer, changed to let one rung pass unguarded."""
    return f"if not objection or {rung}:"


_BY_PART = {
    "ladder": {
        "control/ladder.py": [
            (
                "the monitor is asked",
                "unexplained = last is not None and",
                "unexplained = False and",
            ),
            (
                "a violation withdraws",
                "if unexplained:\n            fallback.withdraw()",
                "if unexplained:\n            fallback.drop()",
            ),
            ("an old answer is ignored", " or solved.number != request.number", ""),
            (
                "an unknown past certifies nothing",
                "self._front.past_is_known and not self._doubted_ticks",
                "not self._doubted_ticks",
            ),
            ("the guard sees a solve", _PASSES, _unguarded("offer is solved")),
            (
                "the guard sees a stored plan",
                _PASSES,
                _unguarded("offer.step.source == 'previous_plan'"),
            ),
            ("the guard sees a cell", _PASSES, _unguarded("offer.step.source == 'table'")),
            (
                "the guard sees the terminal law",
                _PASSES,
                _unguarded("offer.step.source == 'terminal'"),
            ),
            (
                "an objection withdraws",
                '{objection}")\n            fallback.withdraw()',
                '{objection}")',
            ),
            ("every input is saturated", "guard.saturated(x, step.u)", "step.u"),
            (
                "an unanswered sample is a gap",
                "got no input\n            self.gap()",
                "got no input\n            pass",
            ),
            (
                "a gap drops the plan",
                "        self._fallback.drop()\n        self._waiting",
                "        self._waiting",
            ),
        ],
        "control/regime.py": [
            ("a given terminal set is checked", "and checked_terminal(core, terminal)", ""),
        ],
        "control/fallback.py": [
            (
                "no terminal set while withdrawn",
                "if self.mode is not Mode.WITHDRAWN:\n            self.mode, ",
                "if True:\n            self.mode, ",
            ),
            (
                "a gap leaves it withdrawn",
                "if self.mode is not Mode.WITHDRAWN:\n            self.mode = ",
                "if True:\n            self.mode = ",
            ),
            (
                "a plan ends with its coverage",
                "self._covered_steps if plan.terminal is None else len(plan.inputs)",
                "len(plan.inputs)",
            ),
        ],
        "control/checks/guard.py": [
            (
                "the input is a number",
                '"" if np.isfinite(u).all() else "its input is no number"',
                '""',
            ),
            (
                "the input is cut back by little",
                "if not (np.abs(sent - u) <= (noise + _LITTLE) * sizes).all():",
                "if False:",
            ),
            (
                "the state is within its limits",
                "if not self._judge.broken(values, rounding).any():",
                "if True:",
            ),
            ("the rate is saturated", "if features.memory:", "if False:"),
        ],
        "control/front_end.py": [
            ("a gap makes the past unknown", "self._unknown = memory", "pass"),
            (
                "a counted gap shifts the past",
                "np.concatenate((during[:samples], past))[:memory]",
                "past",
            ),
        ],
        "terminal/family.py": [
            (
                "the terminal rung needs its set",
                "theta if (self.slack(x, theta) >= 0).all() else None",
                "theta",
            )
        ],
    },
    "monitor": {
        "control/checks/monitor.py": [
            ("the quick guess is verified", "bool(error @ error <= len(residual))", "True"),
            (
                "the quick guess is admissible",
                "(guess / np.maximum(self._sizes(guess) @ self._member, 1.0))",
                "guess",
            ),
            ("a proof is a violation", "return not bounds.lower > 1", "return True"),
            ("a plan's own bound applies", "-1 if step is None else step", "-1"),
            (
                "an earlier bound still applies",
                "np.maximum.accumulate(stage.offset)",
                "stage.offset",
            ),
        ],
        "control/checks/rounding.py": [
            (
                "forgiveness is capped",
                "np.minimum(SIX_DIGITS * size, self._coarsest)",
                "SIX_DIGITS * size",
            ),
            (
                "rounding at a limit is capped",
                "np.minimum(4 * spacing, self._coarsest)",
                "4 * spacing",
            ),
            ("only float32 is forgiven as such", " * is_float32", ""),
        ],
    },
    "certificates": {
        "lmi/certificate.py": [
            (
                "diagonal multipliers are positive",
                "if not min(S.tolist(), default=1) > 0:",
                "if False:",
            ),
            ("full multipliers are positive", "if not is_positive_definite(S):", "if False:"),
            (
                "the inequality is factorised",
                "return is_positive_definite(F, magnitude)",
                "return True",
            ),
        ],
        "lmi/formulation.py": [
            ("the gain is causal", "not plan.gain[~s.causal].any()", "True"),
            (
                "the terminal conditions are there",
                "all(key in plan.multipliers for key in self.always)",
                "True",
            ),
            (
                "the cost condition is there",
                '(plan.objective is None or "cost" in plan.multipliers)',
                "True",
            ),
            (
                "the other rows pass the bound",
                "self.proved and not self.open_rows.any()",
                "self.proved",
            ),
            ("the gain withstands rounding", "proved and withstands_rounding", "proved"),
            (
                "the bound covers the uncertainty",
                "nominal[count:] - self.spread(D, nominal[:count])",
                "nominal[count:]",
            ),
        ],
        "lmi/planner.py": [
            (
                "fixed rows block the LMIs",
                "self._formulation.blocked_by(slack, request.rounding)",
                "None",
            ),
            ("widened limits certify nothing", "elif best.plan.beta > 1:", "elif False:"),
        ],
        "lmi/cost.py": [
            ("the bound adds what was left out", "if left_out.any():", "if False:"),
            (
                "the bound is about the stated reference",
                "if goal.setpoints is not goal.stated:",
                "if False:",
            ),
        ],
        "lmi/stacked.py": [
            (
                "the LMIs leave room for rounding",
                "self.slack[moved, 0] -= self.spare[moved]",
                "self.slack[moved, 0] -= 0",
            ),
            ("a law acts on unseen errors", "if growth > UNSTABLE else None", "if False else None"),
            (
                "that law is part of the certificate",
                "nominal_inputs + self._unseen_inputs()",
                "nominal_inputs",
            ),
        ],
        "prediction/stage.py": [
            (
                "feedback sees distinct columns only",
                "_DISTINCT, _VISIBLE = 0.02, 1e-4",
                "_DISTINCT, _VISIBLE = 1e-12, 1e-12",
            )
        ],
        "prediction/bounds.py": [
            (
                "the bound follows q's deviation",
                "exact[count:] + gains[count:] @ deviation",
                "exact[count:]",
            )
        ],
        "offline/table_rung.py": [
            ("a cell is checked at the state", "not coverage.covered or ", ""),
            ("fixed rows block a cell", " or blocked is not None", ""),
        ],
        "offline/cells.py": [
            ("fixed rows hold over a cell", "if direct < -ON_THE_LIMIT:", "if False:")
        ],
        "tube/program.py": [
            ("the tube's rows hold", "return bool((beyond < 0).all()), None", "return True, None"),
            ("fixed rows block the tube", "-self._spare, ON_THE_LIMIT)", "-self._spare, np.inf)"),
            (
                "the tube's check wants room for rounding",
                "self.controlled, -self._spare,",
                "self.controlled, 0.0,",
            ),
        ],
        "tube/tube.py": [
            ("a motion obeys the model", "np.abs(values[signals.in_defects]).max() + ", ""),
            (
                "the channels feed each other",
                "self.amplification @ q_norms + self.from_disturbance",
                "q_norms + self.from_disturbance",
            ),
            (
                "disturbances excite the channels",
                "self.amplification @ q_norms + self.from_disturbance",
                "self.amplification @ q_norms",
            ),
            (
                "each row has its spread",
                "        excess += self._spread_factor * spread[signals.signal]\n",
                "",
            ),
            (
                "the terminal gauges have their spread",
                "gauge_norms + spread[len(signals.limited) :]",
                "gauge_norms",
            ),
        ],
    },
    "terminal sets": {
        "terminal/ellipsoid.py": [
            ("the ellipsoid rests on equilibria", "imbalance(stage, Ex, Eu) < _ROUNDING", "True"),
            (
                "the floor covers the excitation",
                "np.abs(Cxi @ floor - q_at_rest).max(initial=0) < _ROUNDING",
                "True",
            ),
            ("the contraction is below one", "0 < contraction < 1", "True"),
            (
                "the ellipsoid's multipliers are positive",
                "if len(S) and not is_positive_definite(S):",
                "if False:",
            ),
            (
                "the ellipsoid contracts",
                "return is_positive_definite(F - M @ M.T, magnitude)",
                "return True",
            ),
            (
                "its limits feel the uncertainty",
                " + gains_on_q @ largest_q",
                "",
            ),
        ],
        "terminal/tail.py": [
            ("the tail rests on equilibria", " or not imbalance(stage, Ex, Eu) < _DRIFT", ""),
            (
                "the loop gain is bounded",
                "    if amplification is None:\n        return None",
                "    if amplification is None:\n        amplification = np.eye(channels.count)",
            ),
            (
                "the tail's channels feed each other",
                "amplification @ np.column_stack((pushed, np.eye(count)))",
                "np.column_stack((pushed, np.eye(count)))",
            ),
            (
                "disturbances excite the tail's channels",
                "impulse.q_gains[:, count:] @ disturbance + ",
                "",
            ),
            (
                "the knots have their slop",
                "knots, slop = knots_of(sequence, weights, _ROW_TOLERANCE)",
                "knots, slop = knots_of(sequence, weights, _ROW_TOLERANCE)\n        slop *= 0",
            ),
            ("the peaks have their slop", " + on_peaks @ peaks.slop", ""),
            ("the tail leaves room for rounding", "(_DRIFT + MEASURED)", "_DRIFT"),
        ],
        "terminal/impulse.py": [
            ("the rows' remainder is bounded", "row_gains[-1] + left_out[count:]", "row_gains[-1]"),
            (
                "the channels' remainder is bounded",
                "    q_gains += channels.q.sums(left_out[:count])\n",
                "",
            ),
        ],
        "terminal/steady.py": [
            ("the tightest step counts", "(sign * bounds[:, i]).min()", "sign * bounds[0, i]"),
            (
                "the final limits count",
                "in (problem.limits, problem.final_limits):",
                "in (problem.limits,):",
            ),
            ("the largest disturbance counts", "stage.offset.max(axis=0)", "stage.offset[0]"),
        ],
        "terminal/family.py": [
            ("no limit depends on a drifting state", "None if (drifting & needed).any() else ", "")
        ],
        "offline/table.py": [
            ("a table's set is checked", "known.checked_for(core_of(problem))", "known")
        ],
    },
    "timing": {
        "control/ladder.py": [
            ("a timing fault certifies nothing", " and not self._doubted_ticks", ""),
            (
                "a timing fault drops the plan",
                "        self._fallback.drop()\n        self._last",
                "        self._last",
            ),
        ],
        "prediction/carry.py": [
            (
                "timing: a long interval is a fault",
                "> timing.longest_interval + self._tolerance",
                "> 9e9",
            ),
            ("timing: the two states are blended", "x = x + share * (earlier - x)", "pass"),
        ],
        "problem/enclosing/latency.py": [
            (
                "timing: the latency pushes",
                "reach.add(mistimed * change, lags.mean(self._B))",
                "pass",
            ),
            ("timing: the error is carried", "for later in {0.0, end}:", "for later in ():"),
            (
                "timing: the rest of q counts",
                "rest = self._rest_of_q(end, shares)",
                "rest = 0 * seconds",
            ),
        ],
        "problem/enclosing/shares.py": [
            ("timing: a later push leaks in", "return 1 - after / interval if", "return 0.0 if"),
            (
                "timing: an earlier push leaks in",
                "return after / (after + before) if",
                "return 0.0 if",
            ),
        ],
        "problem/enclosing/timed_core.py": [
            ("timing: limits allow for the carry", "Dp[:, p.start] = distance[:, signal]", "pass"),
        ],
    },
    "equations": {
        "control/ladder.py": [
            ("equations: a carry begins within the limits", " and not strayed", "")
        ],
        "problem/nonlinear/region.py": [
            ("equations: the region grows in a sample", "while left > 0:", "while False:"),
            ("equations: a disturbance moves the region", " + self._push\n", "\n"),
        ],
        "problem/nonlinear/chords.py": [
            ("equations: a chord is known by both ends", " from {ends[1].name[1:-1]}", ""),
        ],
        "problem/nonlinear/linear_form.py": [
            (
                "equations: a term moves within a sample",
                "{*setting.varying, *equations.states}",
                "{*setting.varying}",
            ),
            (
                "equations: parameters push at rest",
                "columns.append(AffineMatrix(size * direction))",
                "pass",
            ),
            (
                "equations: a steep term pushes",
                "{span.name: span.radius * direction} if span.uncertain else {}",
                "{}",
            ),
        ],
        "problem/enclosing/timed_core.py": [
            (
                "equations: the region covers the age",
                "timing.history > truth.nonlinear.seconds",
                "False",
            ),
        ],
    },
    "learning": {
        "adapting/transition.py": [
            ("learning: the estimation error", "return self._error + ", "return "),
            (
                "learning: the latency",
                "(timing.low, timing.high)",
                "(timing.middle, timing.middle)",
            ),
        ],
        "adapting/linear.py": [
            ("learning: the disturbance", "            disturbed,\n", ""),
            ("learning: the other parameters", "            parts[~self._tells],\n", ""),
            ("learning: the second order", "            boxes[:, :, None] * onwards,\n", ""),
        ],
        "adapting/nonlinear.py": [
            ("learning: the equations' motion", "seconds * unsure + box", "box"),
        ],
        "control/adapter.py": [
            ("learning: a doubt takes back", "self._learner.undo()", "pass"),
            (
                "learning: a change waits for a wide plan",
                "if not self._rests_on_learning(regime):",
                "if True:",
            ),
            ("learning: a change has its time", "float(ticks) + 1 +", "0 *"),
        ],
        "control/ladder.py": [
            ("learning: not across a gap", "        self._adapter.gap()\n", ""),
            ("learning: a violation forgets", "adapter.unlearn()", "True"),
        ],
    },
    "measuring": {
        "adapting/measurements.py": [
            ("measuring: the accuracy", "error = parameter.accuracy + ", "error = "),
            ("measuring: the age", "error += parameter.rate * reading.age", "pass"),
            ("measuring: the rate", "= low - travel, high + travel", "= low, high"),
            ("measuring: a jump is a violation", "low, high = True,", "low, high = False,"),
            ("measuring: the range", "not least - error <= value <= most + error", "False"),
        ],
        "adapting/preview.py": [
            ("measuring: a preview's accuracy", " - each.accuracy, 0.0)", ", 0.0)"),
            ("measuring: beyond the preview", "bounds[:length, column]", "bounds[:, column]"),
        ],
        "control/ladder.py": [
            (
                "measuring: a band expires",
                "elif adapter.steps_covered(self._regime):",
                "elif True:",
            ),
            ("measuring: the steps are counted", "adapter.steps_covered(regime))", "np.inf)"),
            ("measuring: the monitor has the preview", "fallback.preview", "{}"),
        ],
    },
    "tightening": {
        "prediction/stage.py": [
            (
                "the running maximum of the disturbance",
                "np.maximum.accumulate(self.offset)",
                "self.offset",
            )
        ],
        "prediction/sides.py": [
            ("the running lower limit", "np.maximum.accumulate(limits.lower)", "limits.lower"),
            ("the running upper limit", "np.minimum.accumulate(limits.upper)", "limits.upper"),
            (
                "the next state meets the present limits",
                "elif 1 in steps and not scales.first_format:",
                "elif False:",
            ),
            ("a milder disturbance ends the coverage", "(milder | wider_now", "(wider_now"),
            ("a wider limit ends the coverage", " | wider_now | ", " | "),
            ("a wider next limit ends the coverage", " | wider_next)", ")"),
        ],
        "problem/enclosing/core.py": [
            (
                "the error tightens steps 0 to N−1",
                "tightened(model, problem.limits, model.Cq, error)",
                "problem.limits",
            ),
            (
                "the error tightens step N",
                "tightened(model, problem.final_limits, model.Cq_final, error)",
                "problem.final_limits",
            ),
            ("the error is a disturbance", "bound = error + error_reach", "bound = error_reach"),
            ("the rate is a limit", "limits=_joined(limits, rates)", "limits=limits"),
        ],
        "problem/features.py": [
            (
                "the error passes through a scalar block",
                "reach += np.abs(Dp[:, p] @ Cq[q]) @ error",
                "pass",
            ),
            (
                "the error passes through a full block",
                "reach += np.linalg.norm(Dp[:, p], axis=1) *",
                "reach += 0 *",
            ),
        ],
    },
}

REMOVALS = [
    Removal(part, file, *edit)
    for part, files in _BY_PART.items()
    for file, edits in files.items()
    for edit in edits
]
