"""A cart and pole in MuJoCo, controlled from a recording alone, with no equations written.

    python examples/mujoco_cart_pole.py record run.csv
    rmpc identify run.csv rig.yaml -o fitted.yaml
    python examples/mujoco_cart_pole.py control fitted.yaml

docs/tutorial.md has rig.yaml, which holds only names, limits and weights. A force drives the cart.
The rail and the pivot have damping and dry friction. With --encoders, the state is measured by
encoders of finite resolution, and by rate sensors with noise.
"""

from __future__ import annotations

import argparse
import csv
from dataclasses import dataclass

import mujoco
import numpy as np

from rmpc_ros import Controller, load_problem

SAMPLE_TIME, MOST_FORCE = 0.04, 12.0  # seconds and newtons
STATES = ["position", "angle", "velocity", "rate"]
ENCODER_STEPS = np.array([0.05e-3, 2 * np.pi / 16384])  # metres and radians
RATE_NOISE = np.array([0.001, 0.002])  # standard deviations, in m/s and rad/s
RIG = f"""
<mujoco model="cart and pole">
  <option timestep="0.002" integrator="RK4"/>
  <default><geom contype="0" conaffinity="0"/></default>
  <worldbody>
    <body name="cart" pos="0 0 1">
      <joint name="rail" type="slide" axis="1 0 0" damping="1.0" frictionloss="0.15"/>
      <geom type="box" size="0.1 0.05 0.04" mass="1.0"/>
      <body name="pole">
        <joint name="pivot" axis="0 1 0" damping="0.002" frictionloss="0.0005"/>
        <geom type="capsule" fromto="0 0 0 0 0 0.8" size="0.01" mass="0.25"/>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="rail" ctrlrange="-{MOST_FORCE} {MOST_FORCE}"/></actuator>
</mujoco>
"""


class Rig:
    """The simulated hardware. It starts at rest, with the pole upright."""

    def __init__(self, rng: np.random.Generator, encoders: bool) -> None:
        self._model = mujoco.MjModel.from_xml_string(RIG)
        self._data, self._rng, self._encoders = mujoco.MjData(self._model), rng, encoders

    @property
    def state(self) -> np.ndarray:
        return np.r_[self._data.qpos, self._data.qvel]

    def measure(self) -> np.ndarray:
        if not self._encoders:
            return self.state
        counts = np.round(self._data.qpos / ENCODER_STEPS)
        return np.r_[counts * ENCODER_STEPS, self._rng.normal(self._data.qvel, RATE_NOISE)]

    def push(self, force: float) -> None:
        """Hold a force for one sample time."""
        self._data.ctrl[0] = force
        mujoco.mj_step(self._model, self._data, round(SAMPLE_TIME / self._model.opt.timestep))


def record(path: str, steps: int, seed: int, encoders: bool) -> None:
    """Balance the pole by a plain feedback law, with a jumping goal and a random shake."""
    rng = np.random.default_rng(seed)
    rig, goal, shake = Rig(rng, encoders), 0.0, 0.0
    with open(path, "w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["time", *STATES, "force"])
        for k in range(steps):
            if k % 75 == 0:
                goal = rng.uniform(-0.9, 0.9)
            if k % 2 == 0:
                shake = rng.uniform(-7, 7)
            position, angle, velocity, rate = x = rig.measure()
            force = 6 * (position - goal) + 50 * angle + 8 * velocity + 11 * rate + shake
            force = np.clip(force, -MOST_FORCE, MOST_FORCE)
            rows.writerow([round(k * SAMPLE_TIME, 6), *x, force])
            rig.push(force)


@dataclass
class Tally:
    """What came of a closed loop."""

    states: np.ndarray  # the true ones
    forces: np.ndarray
    misses: np.ndarray  # the distance from each goal, just before the next one
    certified: int
    model_violations: int


def control(path: str, steps: int, seed: int, encoders: bool) -> Tally:
    """Run a problem's controller on the rig. Some of the goals lie beyond the end of the rail."""
    rng, controller = np.random.default_rng([seed, 1]), Controller(load_problem(path))
    rig, goal = Rig(rng, encoders), 0.0
    states, forces, misses, certified, violations = [], [], [], 0, 0
    for k in range(steps):
        if k % 125 == 0:
            goal = rng.uniform(-1.1, 1.1)
        step = controller.step(rig.measure(), reference={"position": goal})
        rig.push(step.u[0])
        states.append(rig.state)
        forces.append(step.u[0])
        certified, violations = certified + step.certified, violations + step.model_violation
        if k % 125 == 124:
            misses.append(abs(rig.state[0] - goal))
    return Tally(np.array(states), np.array(forces), np.array(misses), certified, violations)


def report(path: str, tally: Tally) -> bool:
    """Print what came of a run, and return whether every limit held."""
    limits = load_problem(path).limits
    values = tally.states @ limits.C.T + tally.forces[:, None] @ limits.Du.T
    shares = np.maximum(values / limits.upper[0], values / limits.lower[0])
    broken = int((shares > 1).any(axis=1).sum())
    print(f"steps beyond a limit: {broken}")
    print(f"certified steps:      {tally.certified:,} of {len(values):,}")
    print(f"model violations:     {tally.model_violations:,}")
    used = (f"{name} {share:.1%}" for name, share in zip(limits.names, shares.max(axis=0)))
    print(f"most of each limit:   {', '.join(used)}")
    if len(tally.misses):
        print(f"distance from a goal: {np.median(tally.misses):.3f} m, in the median")
    return not broken


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["record", "control"])
    parser.add_argument("file", help="the CSV file to write, or the problem file to control by")
    parser.add_argument("--steps", type=int, help="default: 3,000 to record, 10,000 to control")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--encoders", action="store_true", help="measure the state imperfectly")
    given = parser.parse_args(words)
    if given.task == "record":
        record(given.file, given.steps or 3000, given.seed, given.encoders)
        return 0
    tally = control(given.file, given.steps or 10_000, given.seed, given.encoders)
    return 0 if report(given.file, tally) else 1


if __name__ == "__main__":
    raise SystemExit(main())
