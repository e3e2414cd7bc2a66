"""The controller in a loop around your own simulator.

All that the controller needs is a state at each sample. Here that comes from a nonlinear pendulum,
which SciPy integrates, and of which the controller knows only a linear model with ranges.

    python examples/own_simulator.py
"""

import numpy as np
from scipy.integrate import solve_ivp

from rmpc_ros import Controller, problem_from_dict

SAMPLE_TIME = 0.05


# 1. Your simulator: a pendulum that stands upright, with a torque at its pivot.
def simulate_one_sample(x, torque, inertia):
    def motion(_, state):
        angle, rate = state
        return [rate, 9.81 * np.sin(angle) + torque / inertia]

    return solve_ivp(motion, (0, SAMPLE_TIME), x, rtol=1e-10, atol=1e-12).y[:, -1]


# 2. A linear model that covers it. While |angle| < 0.6, sin(angle) is the angle times a factor
#    between 0.94 and 1. That factor changes within a sample, so it is listed under `varying`.
problem = problem_from_dict(
    {
        "sample_time": SAMPLE_TIME,
        "horizon": 10,
        "states": ["angle", "rate"],
        "inputs": ["torque"],
        "parameters": {"inertia": [0.9, 1.1], "sine_factor": [0.94, 1]},
        "model": {
            "time": "continuous",
            "varying": ["sine_factor"],
            "A": [[0, 1], ["9.81 * sine_factor", 0]],
            "B": [0, "1 / inertia"],
        },
        "constraints": {
            "state": {"min": [-0.5, -1], "max": [0.5, 1]},
            "input": {"min": -10, "max": 10},
        },
        "cost": {"Q": [100, 1], "R": 0.01},
        "terminal": "invariant",
    }
)
controller = Controller(problem)

# 3. The loop: measure, ask for a step, and apply its input for one sample.
x, states, steps = np.array([0.4, 0.0]), [], []
for k in range(120):
    reference = [0, 0] if k < 60 else [-0.2, 0]
    # A real loop passes the seconds that it can spare. Here the solver gets none for a while, as
    # if the computer were busy, and the controller carries on with the plan that it has stored.
    deadline = 0 if 5 <= k < 25 else None
    step = controller.step(x, reference, deadline)
    x = simulate_one_sample(x, step.u[0], inertia=1.08)
    states.append(x)
    steps.append(step)

# 4. Each step says where its input came from, and whether the guarantee covers it. A model
#    violation would mean that the simulator did something which the model does not allow.
print("inputs came from:", ", ".join(dict.fromkeys(str(step.source) for step in steps)))
print(f"certified steps:  {sum(step.certified for step in steps)} of {len(steps)}")
print(f"model violations: {sum(step.model_violation for step in steps)}")
print(f"highest rate:     {np.abs(states)[:, 1].max():.3f} rad/s, and the limit is 1")
print(f"final angle:      {x[0]:.2f} rad, and the reference is -0.2")
