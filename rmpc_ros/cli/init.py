"""`rmpc init`: writes a commented problem file to start from."""

from __future__ import annotations

import argparse
import shlex

from rmpc_ros.cli.support.paths import write_new
from rmpc_ros.cli.support.report import show

SUMMARY = "write a commented problem file that runs as it is"
_TEMPLATE = """\
# A cart of uncertain mass, pushed by a force. Replace it with your plant, in any consistent units.
format: 1
sample_time: 0.1   # seconds; the input is held in between
horizon: 10        # steps to look ahead; the solve time grows quickly with it

states: [position, velocity]   # all are measured, in this order
inputs: [force]
# Linear formulas, which can be tracked, weighted and limited by name as the states can:
# outputs: {lookahead: position + 0.5*velocity}

# A number is a constant. [low, high] is uncertain, and may change from one sample to the next.
parameters:
  mass: [1.5, 2.5]
  friction: 0.4

model:
  time: continuous   # dx/dt = A x + B u; or discrete, x(k+1) = A x(k) + B u(k)
  # An entry may be a formula. A matrix may also be '[0 1; 0 -2]' or {file: plant.mat}.
  A:
    - [0, 1]
    - [0, -friction/mass]
  B: [0, 1/mass]
  # Parameters that do not change are learnt, and the plant then moves faster:
  # constant: [mass]
  # An unknown push Bw w with |w| <= bound:
  # disturbance: {Bw: [0, 1/mass], bound: 0.05}
  # Seconds from a tick to its command's effect, and how old a state may be at a tick:
  # latency: [0, 0.01]
  # state_age: 0.02
  # Or else whole steps from a command to its effect:
  # delay: 1

# These hold at every sample, for every plant above. Write .inf for no limit, or name only the
# limited ones, as in max: {velocity: 1}.
constraints:
  state: {min: [-2, -1], max: [2, 1]}
  input: {min: -5, max: 5}
  # The most that an input may change in one step:
  # rate: {min: -3, max: 3}
  # Limits that may be exceeded, each with a weight on its squared excess:
  # soft: {velocity: 100}
  # A limit on a combination of states and inputs:
  # linear:
  #   - {name: stopping_point, state: [1, 0.5], max: 2}

# The weights on (x - reference)^2 and u^2. Start from 1/(acceptable size)^2.
cost:
  Q: [10, 1]
  R: 0.05

# invariant: after one certified step, the limits hold for all time. none: over the horizon only.
terminal: invariant

# The state to track. By name, as in {position: 1}, what is left out is free.
reference: [1, 0]

# The equilibrium about which the model was linearised. All other values stay absolute:
# operating_point: {state: [0.5, 0], input: 0}
# How far the measured state may be from the true one:
# estimation_error: [0.001, 0.001]
# Removes the offset that a constant push leaves, with this time constant in seconds:
# offset_free: 2

# For rmpc check, simulate and verify, and for the simulator node.
simulation:
  initial_state: [0, 0]
  parameters: {mass: 2.2}
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "output", metavar="OUT", nargs="?", default="problem.yaml", help="default: %(default)s"
    )


def run(arguments: argparse.Namespace) -> int:
    path = write_new(arguments.output, "problem.yaml", _TEMPLATE.encode())
    show("saved", path)
    show("next", shlex.join(["rmpc", "check", f"./{path}" if path.startswith("-") else path]))
    return 0
