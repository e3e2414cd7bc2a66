"""From a python-control model to a controller that keeps its limits.

A drive turns a load to a new angle. An unknown torque pushes on the load, and the speed must stay
within 2 rad/s all the same.

    pip install control
    python examples/from_python_control.py
"""

import numpy as np

import control
from rmpc_ros import Controller, problem_from_dict

# 1. Model the plant as usual. The names of its states and inputs carry over.
INERTIA, FRICTION, TORQUE_PER_AMPERE = 0.5, 0.1, 0.8
drive = control.ss(
    [[0, 1], [0, -FRICTION / INERTIA]],
    [[0], [TORQUE_PER_AMPERE / INERTIA]],
    np.eye(2),
    0,
    states=["angle", "speed"],
    inputs=["current"],
)

# 2. Add what such a model lacks: what is not known, what must not happen, and what is wanted.
#    These are the keys of a problem file. The plant is continuous, and is sampled for us.
SAMPLE_TIME, MOST_LOAD = 0.05, 0.2  # seconds, and N m
problem = problem_from_dict(
    {
        "sample_time": SAMPLE_TIME,
        "horizon": 10,
        "model": {"system": drive, "disturbance": {"Bw": [0, 1 / INERTIA], "bound": MOST_LOAD}},
        "constraints": {
            "state": {"min": [-4, -2], "max": [4, 2]},
            "input": {"min": -3, "max": 3},
        },
        "cost": {"Q": [100, 1], "R": 0.1},
        "terminal": "invariant",  # this line extends the guarantee from one horizon to all time
        "reference": [3, 0],
    }
)
controller = Controller(problem)

# 3. Let python-control simulate the plant. The load does its worst, and always pushes forwards.
sampled = control.c2d(drive, SAMPLE_TIME)
load_as_current = MOST_LOAD / TORQUE_PER_AMPERE
x, speeds, certified = np.zeros(2), [], 0
for _ in range(80):
    step = controller.step(x)
    x = sampled.dynamics(0, x, step.u + load_as_current)
    speeds.append(x[1])
    certified += step.certified

# 4. The speed runs right up to its limit, and does not pass it.
print(f"certified steps: {certified} of {len(speeds)}")
print(f"highest speed:   {max(speeds):.4f} rad/s, and the limit is 2")
print(f"final angle:     {x[0]:.2f} rad, and the reference is 3")
