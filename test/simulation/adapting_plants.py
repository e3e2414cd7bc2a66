"""A small plant whose gain can be constant or measured, and whose load can be previewed."""

from rmpc_ros import problem_from_dict

LOAD = 0.05
BANDED = {"gain": {"accuracy": 0.02, "rate": 0.03, "bands": 3}}
PREVIEWED = {"load": {"accuracy": 0.01}}


def tank_file(**model):
    return {
        "format": 1,
        "sample_time": 1,
        "horizon": 4,
        "states": ["level"],
        "inputs": ["flow"],
        "parameters": {"gain": [0.5, 1.5]},
        "model": {
            "A": 0.6,
            "B": "gain",
            "disturbance": {"names": ["load"], "bound": LOAD},
            **model,
        },
        "constraints": {"state": {"min": -2, "max": 2}, "input": {"min": -1, "max": 1}},
        "cost": {"Q": 1, "R": 0.1},
        "terminal": "invariant",
        "reference": [1],
    }


def tank(**model):
    return problem_from_dict(tank_file(**model))
