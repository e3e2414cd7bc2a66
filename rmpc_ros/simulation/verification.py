"""Attacks a closed loop with many independent episodes, and sums up what they found."""

from __future__ import annotations

import uuid
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from rmpc_ros.control import Controller
from rmpc_ros.control.step import Margin
from rmpc_ros.problem import Problem
from rmpc_ros.simulation.episodes import Episode, run_episode
from rmpc_ros.simulation.recording import Recording
from rmpc_ros.simulation.settings import ControllerSettings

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

    @property
    def failed(self) -> bool:
        return self.recording is not None


@dataclass(frozen=True, eq=False)
class Verdict:
    """The outcomes of all episodes, in order."""

    outcomes: list[Outcome] = field(repr=False)

    @property
    def passed(self) -> bool:
        return self.counterexample is None

    @property
    def counterexample(self) -> Outcome | None:
        """The first episode with a violation, or else the first that failed otherwise."""
        failed = [outcome for outcome in self.outcomes if outcome.failed]
        return min(failed, key=lambda o: o.violation is None and not o.diverged, default=None)

    @property
    def steps(self) -> int:
        return sum(outcome.steps for outcome in self.outcomes)

    @property
    def missed(self) -> int:
        return sum(outcome.missed for outcome in self.outcomes)

    @property
    def uncertified(self) -> int:
        return sum(outcome.uncertified for outcome in self.outcomes)

    @property
    def violations(self) -> int:
        """The number of episodes in which a limit was broken."""
        return sum(outcome.violation is not None for outcome in self.outcomes)

    @property
    def sources(self) -> Counter[str]:
        return sum((outcome.sources for outcome in self.outcomes), Counter())

    @cached_property
    def margins(self) -> dict[str, tuple[Margin, Episode]]:
        """The worst margin of each side of each limit, and the episode that reached it."""
        worst: dict[str, tuple[Margin, Episode]] = {}
        for outcome in self.outcomes:
            for margin in outcome.margins:
                if margin.limit not in worst or margin.margin < worst[margin.limit][0].margin:
                    worst[margin.limit] = (margin, outcome.episode)
        return worst


def verify(
    problem: Problem,
    settings: ControllerSettings | None = None,
    *,
    episodes: int = EPISODES,
    steps: int = STEPS,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = False,
) -> Verdict:
    """Run `episodes` attacks of `steps` steps each on `jobs` processes (default: every core).

    `Run.failed` judges each episode, and the verdict does not depend on `jobs`.
    """
    from joblib import Parallel, cpu_count, delayed  # slow to import, and needed only here
    from tqdm import tqdm

    jobs = cpu_count() if jobs is None else jobs
    for name, value in {"episodes": episodes, "steps": steps, "jobs": jobs, "seed": seed}.items():
        least = 0 if name == "seed" else 1
        if not isinstance(value, int) or value < least:
            raise ValueError(f"{name}: expected a whole number from {least}, found {value!r}")
    target = _Target(uuid.uuid4(), problem, settings or ControllerSettings())
    _controller(target)  # a faulty problem or table fails here, before any worker starts
    tasks = (delayed(_judge)(target, Episode(seed, index, steps)) for index in range(episodes))
    results = Parallel(min(jobs, episodes), return_as="generator", batch_size=1)(tasks)
    with tqdm(results, total=episodes, unit="episode", disable=not progress, leave=False) as bar:
        return Verdict(list(bar))


@dataclass(frozen=True)
class _Target:
    """What one call of `verify` attacks. Its copies are equal, so a worker builds it only once."""

    call: uuid.UUID
    problem: Problem = field(compare=False)
    settings: ControllerSettings


@lru_cache(maxsize=1)
def _controller(target: _Target) -> Controller:
    return target.settings.build(target.problem)


def _judge(target: _Target, episode: Episode) -> Outcome:
    run = run_episode(target.problem, _controller(target), episode)
    return Outcome(
        episode=episode,
        steps=len(run.steps),
        missed=sum(tick.deadline == 0 for tick in run.ticks),
        uncertified=int((~run.certified).sum()),
        start_certified=bool(run.certified[0]),
        sources=Counter(str(step.source) for step in run.steps),
        margins=run.margins(),
        violation=next(iter(run.violations()), None),
        diverged=run.diverged,
        recording=Recording.of(run, target.settings, episode.describe()) if run.failed else None,
    )
