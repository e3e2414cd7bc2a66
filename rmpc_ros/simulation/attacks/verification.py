"""Attacks a closed loop with many independent episodes, and sums up what they found."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from rmpc_ros.batch import Batch
from rmpc_ros.control import Controller
from rmpc_ros.offline import Table
from rmpc_ros.prediction.step import Margin
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import adaptation_of
from rmpc_ros.simulation.attacks.audit import Audit, Exclusion, audit
from rmpc_ros.simulation.attacks.counterexample import Recording
from rmpc_ros.simulation.attacks.episodes import Episode, run_episode
from rmpc_ros.simulation.run import Tick
from rmpc_ros.simulation.settings import ControllerSettings
from rmpc_ros.simulation.uncertainty import Realisation

EPISODES = 28  # every adversary with every pattern of missed solves
STEPS = 150


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one episode found."""

    episode: Episode
    steps: int
    missed: int
    uncertified: int
    start_certified: bool
    sources: Counter[str]
    margins: list[Margin]
    violation: Margin | None  # the first
    diverged: bool
    recording: Recording | None  # kept only if the episode failed
    failures: Counter[str] = field(default_factory=Counter)  # see `Run.failures`
    stall: int | None = None  # see `Run.stall`
    audit: Audit = field(default_factory=Audit)

    @property
    def failed(self) -> bool:
        return self.recording is not None


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the attacks of `verify` found. A pass is evidence, and not proof.

    Attributes:
        outcomes: What each episode found, in order.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import ControllerSettings, verify
        >>> problem = load_problem(example_path("double_integrator"))
        >>> tube = ControllerSettings(grouping="tube")
        >>> verdict = verify(problem, tube, episodes=1, steps=20, jobs=1)
        >>> verdict.steps, verdict.violations, verdict.counterexample
        (20, 0, None)
    """

    outcomes: list[Outcome] = field(repr=False)

    @property
    def passed(self) -> bool:
        """Whether no episode failed."""
        return self.counterexample is None

    @property
    def counterexample(self) -> Outcome | None:
        """The first episode with a violation, or else the first that failed otherwise."""
        failed = [outcome for outcome in self.outcomes if outcome.failed]
        return min(failed, key=lambda o: o.violation is None and not o.diverged, default=None)

    @property
    def steps(self) -> int:
        """The number of steps in all episodes."""
        return sum(outcome.steps for outcome in self.outcomes)

    @property
    def missed(self) -> int:
        """The number of solves that the attacks made the controller miss."""
        return sum(outcome.missed for outcome in self.outcomes)

    @property
    def uncertified(self) -> int:
        """The number of steps that were not certified, apart from those that `lapsed`."""
        return sum(outcome.uncertified for outcome in self.outcomes)

    @property
    def lapsed(self) -> int:
        """The number of steps that missed solves left with no promise: see `Run.lapsed`."""
        return sum(outcome.audit.lapsed for outcome in self.outcomes)

    @property
    def violations_in_lapses(self) -> int:
        """The number of episodes in which a limit was broken at such a step. They need not fail."""
        return sum(outcome.audit.broke_in_lapse for outcome in self.outcomes)

    @property
    def narrowed(self) -> int:
        """The number of certified steps that rested on narrower ranges than the file's."""
        return sum(outcome.audit.narrowed for outcome in self.outcomes)

    @property
    def exclusions(self) -> int:
        """The number of episodes in which a certified step's ranges left out a true value."""
        return sum(outcome.audit.exclusion is not None for outcome in self.outcomes)

    @property
    def false_alarms(self) -> int:
        """The number of episodes that learnt or measured, and reported a model violation."""
        return sum(outcome.audit.false_alarm is not None for outcome in self.outcomes)

    @property
    def violations(self) -> int:
        """The number of episodes in which a limit was broken, at a step that had not lapsed."""
        return sum(outcome.violation is not None for outcome in self.outcomes)

    @property
    def sources(self) -> Counter[str]:
        """How many steps each rung answered."""
        return sum((outcome.sources for outcome in self.outcomes), Counter())

    @property
    def failures(self) -> Counter[str]:
        """The solves that had time and gave no plan, by the cause."""
        return sum((outcome.failures for outcome in self.outcomes), Counter())

    @property
    def stalls(self) -> int:
        """The number of episodes that stalled."""
        return sum(outcome.stall is not None for outcome in self.outcomes)

    @cached_property
    def margins(self) -> dict[str, tuple[Margin, Episode]]:
        """The worst margin of each side of each limit, and the episode that reached it."""
        worst: dict[str, tuple[Margin, Episode]] = {}
        for outcome in self.outcomes:
            for margin in outcome.margins:
                if margin.limit not in worst or margin.margin < worst[margin.limit][0].margin:
                    worst[margin.limit] = (margin, outcome.episode)
        return worst


_CHECKPOINTED = (
    *(Outcome, Episode, Margin, Audit, Exclusion),
    *(Recording, ControllerSettings, Tick, Realisation),
)


def verify(
    problem: Problem,
    settings: ControllerSettings | None = None,
    *,
    episodes: int = EPISODES,
    steps: int = STEPS,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Verdict:
    """Attack the closed loop with admissible uncertainty, missed solves and jumping references.

    An episode fails if a limit breaks, the loop diverges or stalls, or a step that should be
    certified is not. If the problem learns or measures, it also fails if a certified step's
    `ranges` leave out a true value, or a model violation is reported. The verdict does not depend
    on where the work runs.

    Args:
        problem: The problem whose closed loop is attacked.
        settings: The controller's options. The default is that of `Controller`.
        episodes: The number of attacks.
        steps: The number of steps in each.
        seed: The seed of everything random.
        jobs: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster, to use in place of local processes.
        checkpoint: A file that keeps the finished work, so that a later call resumes from it.
        progress: Whether to show a progress bar.

    Returns:
        What the attacks found, with the means to repeat each one that succeeded.

    Raises:
        ValueError: An argument is not valid, or no controller can be made for the problem.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import ControllerSettings, verify
        >>> problem = load_problem(example_path("double_integrator"))
        >>> tube = ControllerSettings(grouping="tube")
        >>> verdict = verify(problem, tube, episodes=1, steps=20, jobs=1)
        >>> verdict.passed
        True
    """
    for name, value in {"episodes": episodes, "steps": steps, "seed": seed}.items():
        least = 0 if name == "seed" else 1
        if not isinstance(value, int) or value < least:
            raise ValueError(f"{name}: expected a whole number from {least}, found {value!r}")
    settings = settings or ControllerSettings()
    table = settings.load_table(problem)  # here, since a cluster need not share our files
    settings.build(problem, table)  # a faulty problem fails before any worker starts
    source = problem.source and os.path.abspath(problem.source)
    learning = bool(adaptation_of(problem).constant)
    with Batch(
        _attacker,
        (replace(problem, source=source, matrix_files=()), settings, table),
        classes=_CHECKPOINTED,
        total=episodes,
        unit="episode",
        jobs=jobs,
        scheduler=scheduler,
        checkpoint=checkpoint,
        progress=progress,
    ) as batch:
        return Verdict(batch.map([Episode(seed, i, steps, learning) for i in range(episodes)]))


def _attacker(
    problem: Problem, settings: ControllerSettings, table: Table | None
) -> Callable[[Episode], Outcome]:
    return partial(_judge, problem, settings, settings.build(problem, table))


def _judge(
    problem: Problem, settings: ControllerSettings, controller: Controller, episode: Episode
) -> Outcome:
    run = run_episode(problem, controller, episode)
    audited = audit(run)
    failed = run.failed or audited.failed
    return Outcome(
        episode=episode,
        steps=len(run.steps),
        missed=sum(tick.deadline == 0 for tick in run.ticks),
        uncertified=int((~run.certified & ~run.lapsed).sum()),
        start_certified=bool(run.certified[0]),
        sources=Counter(str(step.source) for step in run.steps),
        margins=run.margins(with_lapses=False),
        violation=next(iter(run.violations(with_lapses=False)), None),
        diverged=run.diverged and not run.lapsed[-1],
        recording=Recording.of(run, settings, episode.describe()) if failed else None,
        failures=run.failures,
        stall=run.stall,
        audit=audited,
    )
