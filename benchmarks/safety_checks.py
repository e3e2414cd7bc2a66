"""Removes each safety check in turn, in a copy of the package, and sees whether a test fails.

    python -m benchmarks.safety_checks [WORD ...]

With words, only the checks whose description has one of them are removed.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import page
from benchmarks.removals import REMOVALS, Removal

ROOT = Path(__file__).parents[1]
_COPIED = ("rmpc_ros", "benchmarks", "config", "test")
_CHECKS = "promises/test_ladder_checks.py", "promises/test_certificate_checks.py"
# The tests to try for each part, the likeliest to fail first.
_TESTS = {
    "ladder": (
        _CHECKS[0],
        "control/test_ladder.py",
        "promises/test_never_false.py",
        "control/test_features.py",
        "terminal/test_tail.py",
    ),
    "monitor": (_CHECKS[0], "control/test_ladder.py", "promises/test_never_false.py"),
    "certificates": (
        *_CHECKS,
        "tube/test_policies.py",
        "promises/test_never_false.py",
        "lmi/test_certificates.py",
        "promises/test_arrival.py",
        "offline/test_table.py",
    ),
    "terminal sets": (_CHECKS[1], "terminal/test_tail.py", "terminal/test_ellipsoid.py"),
    "timing": ("problem/test_latency.py",),
    "equations": ("promises/test_nonlinear.py", "problem/test_nonlinear_enclosure.py"),
    "learning": ("adapting/test_learner.py", "adapting/test_learning.py"),
    "measuring": ("adapting/test_measured_parameters.py", "adapting/test_previews.py"),
    "tightening": (_CHECKS[1], "promises/test_never_false.py", "control/test_features.py"),
}


def failing_test(tests: Iterable[str], removal: Removal | None = None) -> str:
    """Return the first of the tests that fails without a check, or "" if all pass."""
    with tempfile.TemporaryDirectory() as folder:
        for name in _COPIED:
            shutil.copytree(ROOT / name, Path(folder, name))
        for name in ("pyproject.toml", "package.xml"):  # by the second, the examples are found
            shutil.copy(ROOT / name, folder)
        if removal is not None:
            path = Path(folder, "rmpc_ros", removal.file)
            path.write_text(removal.applied_to(path.read_text("utf-8")), "utf-8")
        ended = subprocess.run(
            [sys.executable, "-m", "pytest", "-xq", "--tb=no", *(f"test/{name}" for name in tests)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": folder},
            capture_output=True,
            text=True,
            check=False,
        )
    failed = [line.split()[1] for line in ended.stdout.splitlines() if line.startswith("FAILED")]
    if ended.returncode and not failed:
        raise RuntimeError(f"the tests did not run:\n{ended.stdout}")
    return failed[0] if failed else ""


def is_noticed(removal: Removal) -> bool:
    """Return whether a test fails without this check, and print which."""
    failed = failing_test(_TESTS[removal.part], removal)
    print(f"{removal.check}: {failed or 'NO TEST FAILS'}", flush=True)
    return bool(failed)


def measure(words: list[str]) -> bool:
    """Try the removals, and write their table if that was all. Return whether each was noticed."""
    chosen = [each for each in REMOVALS if not words or any(word in each.check for word in words)]
    with ThreadPoolExecutor(2) as pool:
        files = sorted({name for each in chosen for name in _TESTS[each.part]})
        if failed := "".join(pool.map(failing_test, ([name] for name in files))):
            raise RuntimeError(f"{failed} fails with every check in place")
        noticed = dict(zip(chosen, pool.map(is_noticed, chosen)))
    if not words:
        parts = {part: [noticed[each] for each in chosen if each.part == part] for part in _TESTS}
        parts["all"] = list(noticed.values())
        rows = [(part.capitalize(), len(each), sum(each)) for part, each in parts.items()]
        page.write("safety_checks", page.table(("Part", "Checks", "A test fails without it"), rows))
    return all(noticed.values())


if __name__ == "__main__":
    sys.exit(0 if measure(sys.argv[1:]) else 1)
