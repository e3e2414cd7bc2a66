"""What the guarantee buys, and what it costs, beside nominal MPC.

A cart of uncertain mass must cross two metres without exceeding 1 m/s, in gusts of wind. Nominal
MPC plans for the mid-range cart in still air, so it rides the limit that the true cart then breaks.

    pip install cvxpy
    python examples/against_nominal_mpc.py
"""

import cvxpy as cp
import numpy as np

from rmpc_ros import Controller, problem_from_dict

# 1. One problem serves both controllers.
DT, HORIZON, TOP_SPEED, MOST_FORCE, MOST_WIND = 0.1, 10, 1.0, 6.0, 0.6
Q, R, GOAL = np.array([10.0, 1.0]), 0.01, np.array([2.0, 0.0])
problem = problem_from_dict(
    {
        "sample_time": DT,
        "horizon": HORIZON,
        "states": ["position", "speed"],
        "inputs": ["force"],
        "parameters": {"mass": [1.5, 2.5]},
        "model": {
            "A": [[1, DT], [0, 1]],
            "B": [0, f"{DT} / mass"],
            "disturbance": {"Bw": [0, DT], "bound": MOST_WIND},  # in m/s²
        },
        "constraints": {
            "state": {"min": [-3, -TOP_SPEED], "max": [3, TOP_SPEED]},
            "input": {"min": -MOST_FORCE, "max": MOST_FORCE},
        },
        "cost": {"Q": Q, "R": R},
        "terminal": "invariant",
        "reference": GOAL,
    }
)
robust = Controller(problem)

# 2. Nominal MPC has the same horizon, weights and limits, and trusts the mid-range A and B.
start, states, forces = cp.Parameter(2), cp.Variable((HORIZON + 1, 2)), cp.Variable((HORIZON, 1))
nominal = cp.Problem(
    cp.Minimize(cp.sum(cp.square(states - GOAL[None]) @ Q) + R * cp.sum_squares(forces)),
    [
        states[0] == start,
        states[1:] == states[:-1] @ problem.model.A.T + forces @ problem.model.B.T,
        cp.abs(states[1:, 1]) <= TOP_SPEED,
        cp.abs(forces) <= MOST_FORCE,
    ],
)


def nominal_force(x):
    start.value = x
    nominal.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    return forces.value[0, 0]


def robust_force(x):
    return robust.step(x).u[0]


# 3. Both meet the same true cart, which is the lightest that the problem allows, and the same wind.
def drive(force_at, mass=1.5):
    winds = MOST_WIND * np.random.default_rng(0).choice([-1, 1], 60)
    x, speeds, cost = np.zeros(2), [], 0.0
    for wind in winds:
        force = force_at(x)
        cost += Q @ (x - GOAL) ** 2 + R * force**2
        x = x + DT * np.array([x[1], force / mass + wind])
        speeds.append(abs(x[1]))
    return np.array(speeds), cost


# 4. The robust controller leaves just the room that the worst case needs, and pays a little for it.
results = {"nominal MPC": drive(nominal_force), "rmpc_ros": drive(robust_force)}
print(f"{'':12}{'top speed':>10}{'steps too fast':>16}{'cost':>8}")
for name, (speeds, cost) in results.items():
    print(f"{name:12}{speeds.max():10.3f}{(speeds > TOP_SPEED).sum():16}{cost:8.1f}")
