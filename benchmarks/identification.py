"""Identification at full size: the tutorial's cart and pole, and a recording of a million rows.

python -m benchmarks.identification cart_pole --seeds 0 1 2
python -m benchmarks.identification million
"""

from __future__ import annotations

import argparse
import re
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from rmpc_ros.recordings.identification import identify

ROOT = Path(__file__).parents[1]


def cart_pole(folder: Path, seeds: list[int], steps: int, margin: float) -> None:
    script = runpy.run_path(str(ROOT / "examples" / "mujoco_cart_pole.py"))
    data, rig, fitted = (str(folder / name) for name in ("run.csv", "rig.yaml", "fitted.yaml"))
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    Path(rig).write_text(re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[-1])
    for seed in seeds:
        for encoders in (False, True):
            script["record"](data, 3000, seed, encoders)
            result = identify(data, rig, fitted, margin=margin)
            print(f"\nseed {seed}, {'with encoders' if encoders else 'with the exact state'}")
            print(f"held back, explained: {result.explained} of {result.judged}")
            script["report"](fitted, script["control"](fitted, steps, seed, encoders))


def million(folder: Path) -> None:
    """A chain of four lags, with a disturbance and noise, and one row for each sample."""
    rng, rows = np.random.default_rng(0), 1_000_000
    signals = [rng.uniform(-1, 1, rows)]
    for pole in (0.9, 0.8, 0.7, 0.6):
        signals.append(lfilter([0, 0.3], [1, -pole], signals[-1] + rng.uniform(-0.05, 0.05, rows)))
    states = np.column_stack(signals[1:]) + rng.uniform(-0.005, 0.005, (rows, 4))
    table = np.column_stack((0.01 * np.arange(rows), states, signals[0]))
    np.savetxt(folder / "run.csv", table, "%.9g", ",", header="time,a,b,c,d,u", comments="")
    head = "format: 1\nsample_time: 0.01\nhorizon: 8\nstates: [a, b, c, d]\ninputs: [u]\n"
    model = (
        "parameters: {pole: [0.5, 1], gain: [0.1, 1]}\nmodel:\n  B: [gain, 0, 0, 0]\n"
        "  A: [[pole, 0, 0, 0], [gain, 0.8, 0, 0], [0, gain, 0.7, 0], [0, 0, gain, 0.6]]\n"
    )
    for label, text in (("with no model", head), ("with a model", head + model)):
        (folder / "plant.yaml").write_text(text + "cost: {Q: 1, R: 1}\n")
        data, plant, out, plot = (
            folder / n for n in ("run.csv", "plant.yaml", "out.yaml", "a.png")
        )
        words = ["identify", data, plant, "-o", out, "--plot", plot]
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        subprocess.run([sys.executable, "-m", "rmpc_ros.cli", *words], check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        used = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        print(
            f"{label}: {time.perf_counter() - start:.1f} s, of which {used:.1f} s on the CPU; "
            f"at most {after.ru_maxrss / 1024:.0f} MB\n",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["cart_pole", "million"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--margin", type=float, default=0.2)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.task == "million":
            million(Path(scratch))
        else:
            cart_pole(Path(scratch), given.seeds, given.steps, given.margin)
