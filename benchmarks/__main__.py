"""Runs the benchmarks, and writes their tables and plots into docs/benchmarks.md."""

import argparse
from functools import partial

from benchmarks import (
    campaign,
    comparison,
    domain,
    growth,
    guarantee,
    learning,
    nonlinear,
    picture,
    public,
    speed,
)
from rmpc_ros import sdp

PARTS = {
    "speed": speed.measure,
    "domain": domain.measure,
    "peers": comparison.compare,
    "stiffest": comparison.stiffest_spring,
    "tracking": guarantee.tracking,
    "known_spring": guarantee.known_spring,
    "nonlinear": nonlinear.measure,
    "attack": guarantee.attack,
    "learnt_spring": learning.spring,
    "lane": learning.lane,
    "payload": learning.arm,
    "learning_attack": learning.attack,
    "campaign": campaign.measure,
    "picture": picture.draw,
    **{name: partial(public.write, name) for name in public.PARTS},
    "growth": growth.measure,  # last, since it ends the run if a size goes unsolved
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown part {', '.join(sorted(unknown))}")
    with sdp.one_thread():
        for name in chosen:
            PARTS[name]()
