"""`rmpc verify`: attacks the closed loop and saves a counterexample."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from rmpc_ros.cli.support import long_run, options, report
from rmpc_ros.cli.support.paths import check_outputs, files_of, find_problem
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.problem import Problem, load_problem
from rmpc_ros.problem.features import adaptation_of
from rmpc_ros.simulation.attacks.verification import EPISODES, STEPS, Outcome, Verdict, verify
from rmpc_ros.simulation.run import adapted_parameters

SUMMARY = "attack the closed loop with worst-case uncertainty and missed solves"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, positive = parser.add_argument, options.whole(1)
    add("file", metavar="FILE", help=options.FILE_HELP)
    add("--episodes", type=positive, default=EPISODES, metavar="N", help="default: %(default)s")
    add("--steps", type=positive, default=STEPS, metavar="N", help="in each (default: %(default)s)")
    add("--seed", type=options.whole(0, 2**63), default=0, metavar="N", help="default: 0")
    add(
        "-o",
        "--counterexample",
        metavar="OUT",
        help="where to save one (default: NAME.counterexample.json, after FILE, in this folder)",
    )
    long_run.add_arguments(parser, "NAME.verify.checkpoint")
    options.add_controller_options(parser)


def run(arguments: argparse.Namespace) -> int:
    problem = load_problem(find_problem(arguments.file))
    settings = options.controller_settings(arguments)
    inputs = [*files_of(problem), settings.table]
    name = Path(problem.source).stem
    sizes = {"episodes": arguments.episodes, "steps": arguments.steps, "seed": arguments.seed}
    with long_run.resumable(arguments, f"{name}.verify", arguments.counterexample, inputs) as where:
        verdict = verify(problem, settings, **sizes, **where)
    show("problem", f"{problem.name}, terminal: {problem.terminal}")
    show(
        "attacks",
        f"{count(arguments.episodes, 'episode')}, {count(verdict.steps, 'step')}, "
        f"{count(verdict.missed, 'missed solve')}",
    )
    show("rungs", report.rung_shares(verdict.sources))
    show("uncertified", count(verdict.uncertified, "step"))
    if problem.adaptation is not None:
        _show_adaptation(problem, verdict)
    show("no plan", report.failures(verdict.failures))
    show("stalls", f"in {count(verdict.stalls, 'episode')}")
    show("violations", f"in {count(verdict.violations, 'episode')}")
    report.show_table(
        ("limit", "worst margin", "episode", "step", "adversary"),
        [
            (margin.limit, f"{margin.margin:.4g}", episode.index, margin.step, episode.adversary)
            for margin, episode in verdict.margins.values()
        ],
    )
    found = verdict.counterexample
    if found is None or found.recording is None:
        but = ", except after a lapse" if verdict.violations_in_lapses else ""
        show("PASSED", f"no attack broke a limit or stalled the loop{but}")
        if problem.terminal != "invariant":
            show("", "this is no proof; 'terminal: invariant' gives one")
        return 0

    show("FAILED", _finding(found))
    show(f"episode {found.episode.index}", found.episode.describe())
    path = arguments.counterexample or f"{name}.counterexample.json"
    check_outputs([path], [*inputs, arguments.checkpoint])
    found.recording.save(path)
    show("to repeat it", shlex.join(["rmpc", "simulate", f"--replay={path}"]))
    return 1


def _show_adaptation(problem: Problem, verdict: Verdict) -> None:
    if adaptation_of(problem).parameters:
        cause = "after missed solves let a certificate run out; they are not judged"
        show("lapsed", f"{count(verdict.lapsed, 'step')} {cause}")
        if verdict.violations_in_lapses:
            show("", f"a limit BROKE in them, in {count(verdict.violations_in_lapses, 'episode')}")
    if adapted_parameters(problem):
        show("narrowed", f"{count(verdict.narrowed, 'step')} rested on less than the file's ranges")
        show("true values", f"outside the ranges in {count(verdict.exclusions, 'episode')}")
    show("false alarms", f"of a model violation in {count(verdict.false_alarms, 'episode')}")


def _finding(outcome: Outcome) -> str:
    parts = [] if outcome.start_certified else ["the start state is not certified"]
    parts += outcome.audit.findings()
    if outcome.violation is not None:
        parts.append(report.breach(outcome.violation))
    if outcome.diverged:
        parts.append("the state diverges")
    if outcome.stall is not None:
        parts.append(f"the loop stalls from step {outcome.stall}, though it has time to solve")
    return "; ".join(parts) or f"the certificate is lost in {count(outcome.uncertified, 'step')}"
