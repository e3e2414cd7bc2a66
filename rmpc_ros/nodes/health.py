"""What the controller reports on /diagnostics: for each part, the worst since the last report."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Mapping, Sequence

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from rmpc_ros.control.ladder import TIMING_FAULT
from rmpc_ros.control.watchdog.supervisor import Supervisor
from rmpc_ros.msg import Status
from rmpc_ros.prediction.step import Source
from rmpc_ros.problem.definition import Adaptation
from rmpc_ros.signals.timekeeper import Timekeeper

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR

UNMEASURED = "planning without a measurement"

_LATENCY_WINDOW = 1000  # ticks


def diagnostic(
    part: str, level: bytes, message: str, values: Mapping[str, object] | None = None
) -> DiagnosticStatus:
    pairs = [KeyValue(key=key, value=str(value)) for key, value in (values or {}).items()]
    return DiagnosticStatus(name=part, level=level, message=message, values=pairs)


class Health:
    """The record of one activation."""

    def __init__(
        self,
        sample_time: float,
        timekeeper: Timekeeper | None = None,
        adaptation: Adaptation | None = None,
    ) -> None:
        self._sample_time, self._timekeeper = sample_time, timekeeper
        self._states_latency = timekeeper is not None and timekeeper.timing is not None
        self._worst: dict[str, tuple[bytes, str]] = {}
        self._last: Status | None = None
        self._stale = False
        self._rungs: Counter[str] = Counter()
        self._counts: Counter[str] = Counter()
        self._latencies: deque[float] = deque(maxlen=_LATENCY_WINDOW)
        self._rejection = ""
        self._adaptation = adaptation
        self._ranges: Mapping[str, tuple[float, float]] = {}
        self._unmeasured: list[str] = []  # the causes at the last tick
        self._fallbacks: Counter[str] = Counter()  # ticks, by the name that was not measured

    def note(self, part: str, level: bytes, message: str) -> None:
        if part not in self._worst or level >= self._worst[part][0]:
            self._worst[part] = (level, message)

    def record_tick(self, status: Status) -> None:
        self._last, self._stale, self._rejection = status, False, ""
        self._rungs[status.source] += 1
        self._latencies.append(status.latency)
        self._counts["uncertified"] += not status.certified
        self._counts["deadline misses"] += status.deadline_missed
        self._counts["violations"] += status.model_violation
        self._counts["beyond soft limits"] += bool(status.soft_limits)
        self._counts["gaps"] += status.gap
        self._counts["timing faults"] += TIMING_FAULT in status.detail
        self._judge(status)

    def record_adaptation(
        self, ranges: Mapping[str, tuple[float, float]], unmeasured: Mapping[str, str]
    ) -> None:
        """Take note of a tick's ranges, and of why each measurement that it lacked was left out."""
        self._ranges, self._unmeasured = ranges, list(unmeasured.values())
        self._fallbacks.update(unmeasured.keys())
        self.explain_unmeasured()

    def explain_unmeasured(self, hints: Sequence[str] = ()) -> None:
        if self._unmeasured:
            causes = "; ".join((*self._unmeasured, *hints))
            self.note("measurements", WARN, f"{UNMEASURED}: {causes}")

    def record_rejection(self, message: str) -> None:
        self._rejection = message
        self._counts["rejected"] += 1
        self.note("state", WARN, message)

    def record_stale(self) -> None:
        self._counts["outages"] += not self._stale
        self._stale = True
        self.note("state", ERROR, "the state is stale")

    @property
    def lacks_state(self) -> bool:
        return self._last is None or self._stale

    def complaint(self, missing: str) -> str:
        """Say why there is no state to act on. `missing` says which sources are silent."""
        message = "the state is stale" if self._stale else "no state yet"
        return "; ".join(filter(None, (message, missing, self._rejection)))

    def report(self, supervisor: Supervisor, missing: str) -> list[DiagnosticStatus]:
        """`missing` says which sources of the state are silent."""
        if self._last is None or self._stale:
            self.note("state", ERROR, self.complaint(missing))
            self.note("control", ERROR, "no state to act on")
        else:
            self._judge(self._last)  # with a long sample time, no tick may have come since
        if not supervisor.ready:
            self.note("solver", WARN, f"being replaced: {supervisor.last_failure}")
        worst, self._worst = self._worst, {}
        report = []
        for part, values in self._values(supervisor).items():
            level, message = worst.get(part, (OK, "ok"))
            report.append(diagnostic(part, level, message, values))
        return report

    def _judge(self, status: Status) -> None:
        if not status.certified:
            verdict = "infeasible" if status.infeasible else "not certified"
            self.note("control", ERROR, f"{verdict}: {status.detail}")
        else:
            self.note("control", OK, f"certified by {status.source}")
        if status.soft_limits:
            self.note("control", WARN, f"beyond the soft limit {', '.join(status.soft_limits)}")
        if status.deadline_missed:
            self.note("solver", WARN, f"missed a deadline, and {status.source} answered")
        if TIMING_FAULT in status.detail:
            self.note("latency", ERROR, status.detail[status.detail.index(TIMING_FAULT) :])
        elif status.latency > self._sample_time and not self._states_latency:
            self.note("latency", WARN, "a command left over a sample time after its state's stamp")
        if status.gap:
            self.note("state", WARN, "samples were lost, or the clock jumped")
        if status.model_violation:
            self.note("model", ERROR, "a step is outside the stated uncertainty and disturbance")
        if not status.reference_admissible:
            self.note("reference", WARN, "heading for the nearest admissible equilibrium")

    def _values(self, supervisor: Supervisor) -> dict[str, dict[str, object]]:
        def counts(*keys: str) -> dict[str, object]:
            return {key: self._counts[key] for key in keys}

        ticks = self._rungs.total()
        control = {"ticks": ticks, **counts("uncertified", "beyond soft limits")}
        reference: dict[str, object] = {}
        latencies: dict[str, object] = {}
        if self._last is not None:
            for rung in map(str, Source):
                control[f"share {rung}"] = f"{self._rungs[rung] / ticks:.4f}"
            for rank, latency in zip((50, 99), np.percentile(self._latencies, (50, 99))):
                latencies[f"p{rank}"] = f"{latency:.4f}"
            if clock := self._timekeeper:
                latencies |= {
                    f"{k} interval": f"{clock.interval(k):.4f}" for k in ("state", "tick")
                }
            latencies |= counts("timing faults")
            reference["reference"] = list(self._last.reference)
            reference["equilibrium"] = list(self._last.equilibrium)
        process = {"pid": supervisor.pid or 0, "processes lost": supervisor.failures}
        return {
            "state": counts("rejected", "gaps", "outages"),
            "control": control,
            "latency": latencies,
            "solver": {**counts("deadline misses"), **process},
            "model": counts("violations"),
            "reference": reference,
            **self._adaptation_values(),
        }

    def _adaptation_values(self) -> dict[str, dict[str, object]]:
        if self._adaptation is None:
            return {}
        parts: dict[str, dict[str, object]] = {
            "ranges": {
                name: f"[{low:.6g}, {high:.6g}]" for name, (low, high) in self._ranges.items()
            }
        }
        if names := self._adaptation.measured:
            parts["measurements"] = {
                f"ticks without {name}": self._fallbacks[name] for name in names
            }
        return parts
