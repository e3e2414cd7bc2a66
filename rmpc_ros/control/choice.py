"""Which formulation and which terminal set a problem gets. No clock has a say in it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.checkpoint import digest
from rmpc_ros.control.trial import trial_cost
from rmpc_ros.lmi.planner import LmiPlanner
from rmpc_ros.lmi.size import require_solvable, typical_seconds
from rmpc_ros.offline.table import Table, problem_for, terminal_set_for
from rmpc_ros.prediction.plan import FormPlanner
from rmpc_ros.prediction.scaling import pinned
from rmpc_ros.prediction.size import affordable_seconds
from rmpc_ros.problem import Cost, Problem, ProblemError
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.features import adaptation_of
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.find import Terminals
from rmpc_ros.terminal.tail import Tail
from rmpc_ros.tube.planner import TubePlanner
from rmpc_ros.tube.size import require_tube_fits

_CLEARLY_CHEAPER = 0.97  # of the tube's cost. A tie goes to the tube, which is quicker.
_CHEAPER = 0.99  # of the stiffest law's cost, for a still gentler one to be tried
_AS_CHEAP = 1.005  # times the least cost. A tie goes to the gentler law, which stops less short.
_REMEMBERED = 8  # choices, since the search for a terminal set can take seconds


@dataclass(frozen=True, eq=False)
class Choice:
    """A grouping other than "auto", the terminal set that its plans end in, and why."""

    grouping: str
    terminal: Terminal | None
    reason: str


_choices: dict[str, Choice] = {}


def planned_core(problem: Problem, table: Table | None) -> Problem:
    """Return the core problem of both the planner and the ladder, with its sizes pinned."""
    return pinned(core_of(problem_for(problem, table)))


def reweighted(core: Problem, problem: Problem, table: Table | None, cost: Cost) -> Problem:
    """Return the `planned_core` of `problem` with the user's new cost, and with its old sizes."""
    return replace(core, cost=core_of(problem_for(replace(problem, cost=cost), table)).cost)


def choose(
    problem: Problem, table: Table | None, grouping: str, known: Terminal | None = None
) -> Choice:
    """Return the choice for a core problem. A `known` terminal set is checked, and then kept."""
    if _is_previewed(problem) and grouping != "tube":
        choice = choose(problem, table, _grouping_for_previews(problem, grouping), known)
        return replace(choice, reason="it feeds the measured disturbances forward")
    if table is not None or known is not None:
        return _chosen(problem, table, grouping, known)
    plain = replace(problem, source="", name="", truth=None, folding=None, adaptation=None)
    key = digest((plain, grouping, bool(adaptation_of(problem).parameters)))
    if key not in _choices:
        _choices[key] = _chosen_or_finite(problem, grouping)
        if len(_choices) > _REMEMBERED:
            del _choices[next(iter(_choices))]
    return _choices[key]


def choose_for_narrower(problem: Problem, grouping: str, wider: Terminal | None) -> Choice:
    """Return the choice for a core problem on narrower ranges.

    `auto` takes the tube if it has a tail, and otherwise the LMIs if they fit the sample time.
    Under a latency the search for a law is slow, so a `wider` tail's law is kept if it fits.
    """
    if problem.timed and grouping in ("auto", "tube") and isinstance(wider, Tail):
        tail = wider.checked_for(problem)
        if tail is not None and tail.holding(np.zeros(len(problem.states))) is not None:
            return Choice("tube", tail, "it has the law of the file's ranges")
    if grouping != "auto" or problem.terminal != "invariant" or not _fits(problem, "tube"):
        return choose(problem, None, grouping)
    choice = choose(problem, None, "tube")
    if isinstance(choice.terminal, Tail) or _is_previewed(problem) or against_lmis(problem):
        return choice
    return replace(choice, grouping="adaptive")


def form_planner(
    problem: Problem,
    terminal: Terminal | None,
    grouping: str,
    solver: str = "builtin",
    table: Table | None = None,
) -> FormPlanner:
    """Return the planner of a core problem under a grouping other than "auto"."""
    _require_fit(problem, grouping)
    if _is_previewed(problem):
        _grouping_for_previews(problem, grouping)
    if grouping == "tube":
        return TubePlanner(problem, terminal)
    # A table's gains are for plans that end in its own ellipsoid.
    hints = None if isinstance(terminal, Tail) else table
    return LmiPlanner(problem, terminal, grouping, solver, hints)


def checked_terminal(problem: Problem, terminal: Terminal) -> Terminal:
    """Return a terminal set from elsewhere as a core problem's own check finds it."""
    try:
        checked = terminal.checked_for(problem)
    except (ValueError, IndexError):  # its shapes do not fit
        checked = None
    if checked is None:
        raise ProblemError("the given terminal set fails the check", problem.source, key="terminal")
    return checked


def ending_in(core: Problem, terminal: Terminal | None) -> Problem:
    """Return a core problem, which claims no invariant set if only its bands have one."""
    if terminal is None and core.terminal == "invariant":
        return replace(core, terminal="none")
    return core


def against_lmis(problem: Problem) -> str:
    """Return why the LMIs of a core problem do not fit its sample time, or "" if they do."""
    if not _fits(problem, "adaptive"):
        return "the LMIs would be too large to solve"
    seconds, allowed = typical_seconds(problem), affordable_seconds(problem)
    if seconds <= allowed:
        return ""
    return (
        f"by their size, the LMIs would take about {1e3 * seconds:,.0f} ms a step, "
        f"and {1e3 * allowed:.3g} ms would leave room for the slow steps"
    )


def _is_previewed(problem: Problem) -> bool:
    return bool(adaptation_of(problem).disturbances)


def _grouping_for_previews(problem: Problem, grouping: str) -> str:
    if grouping not in ("auto", "tube"):
        cause = (
            "only the tube form feeds a measured disturbance forward; expected the grouping auto "
            "or tube, and a method other than nl_rmpc"
        )
        raise ProblemError(cause, problem.source, key="model.measured")
    return "tube"


def _chosen_or_finite(problem: Problem, grouping: str) -> Choice:
    """Do without a terminal set if none is found, but the problem's bands may each have one."""
    try:
        return _chosen(problem, None, grouping, None)
    except ProblemError as error:
        if error.key != "terminal" or not adaptation_of(problem).parameters:
            raise
    return _chosen(ending_in(problem, None), None, grouping, None)


def _chosen(problem: Problem, table: Table | None, grouping: str, known: Terminal | None) -> Choice:
    reason = "as asked"
    if grouping == "auto":
        grouping, reason = _by_size(problem, table)
    if grouping != "auto":
        _require_fit(problem, grouping)  # before the search for a terminal set, which takes longer
    if problem.terminal != "invariant":
        return Choice(grouping, None, reason)
    terminals = Terminals(
        problem,
        ellipsoid=None if table is None else terminal_set_for(problem, table),
        only=None if known is None else checked_terminal(problem, known),
    )
    if grouping == "auto":
        return _by_trial(problem, terminals)
    terminal = _for_tube(problem, terminals) if grouping == "tube" else terminals.for_lmis()
    return Choice(grouping, terminal, reason)


def _for_tube(problem: Problem, terminals: Terminals) -> Terminal:
    """Return the tube's terminal set. Under a latency, a trial may prefer a gentler law's.

    Each change of input is then uncertain. A stiff law has a large set, but widens a plan's tube so
    much that the plan must stop short of its goal to end in that set.
    """
    stiffest = terminals.for_tube()
    if not (problem.timed and isinstance(stiffest, Tail)):
        return stiffest

    def cost_of(tail: Tail) -> float:
        return trial_cost(problem, tail, form_planner(problem, tail, "tube"))

    tails, costs = [stiffest], [cost_of(stiffest)]
    for tail in terminals.gentler_tails:
        if not (cost := cost_of(tail)) < _CHEAPER * costs[0]:
            break
        tails.append(tail)
        costs.append(cost)
    if not min(costs) < _CLEARLY_CHEAPER * costs[0]:
        return stiffest
    return [tail for tail, cost in zip(tails, costs) if cost <= _AS_CHEAP * min(costs)][-1]


def _by_size(problem: Problem, table: Table | None) -> tuple[str, str]:
    """Return a grouping and its reason, or "auto" if only a trial can tell."""
    if _fits(problem, "adaptive") and not _fits(problem, "tube"):
        return "adaptive", "the tube would be too large to solve"
    if obstacle := against_lmis(problem):
        return "tube", obstacle
    if problem.terminal != "invariant":
        return "adaptive", "the LMIs fit the sample time, and they minimise the worst-case cost"
    if table is not None:
        return "adaptive", "the LMIs fit the sample time, and the table was built for them"
    return "auto", ""


def _by_trial(problem: Problem, terminals: Terminals) -> Choice:
    """Choose between two formulations that both fit, by the loops that they give."""
    for_tube = terminals.for_tube()
    tube_cost = trial_cost(problem, for_tube, form_planner(problem, for_tube, "tube"))
    if tube_cost == float("inf"):
        reason = "the LMIs fit the sample time, and in a trial the tube met a step with no plan"
        return Choice("adaptive", terminals.for_lmis(), reason)
    for_lmis = terminals.for_lmis()
    lmi_cost = trial_cost(problem, for_lmis, form_planner(problem, for_lmis, "adaptive"))
    costs = f"in a trial, the tube's cost was {tube_cost:.4g} and the LMIs' {lmi_cost:.4g}"
    if lmi_cost < _CLEARLY_CHEAPER * tube_cost:
        return Choice("adaptive", for_lmis, f"the LMIs fit the sample time; {costs}")
    return Choice("tube", for_tube, f"it is quicker; {costs}")


def _require_fit(problem: Problem, grouping: str) -> None:
    if grouping == "tube":
        require_tube_fits(problem)
    else:
        require_solvable(problem, grouping)


def _fits(problem: Problem, grouping: str) -> bool:
    try:
        _require_fit(problem, grouping)
    except ProblemError:
        return False
    return True
