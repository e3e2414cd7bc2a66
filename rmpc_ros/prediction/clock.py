"""The deadline of a solve."""

from __future__ import annotations

import time


def is_past(until: float | None) -> bool:
    """Return whether the `time.monotonic()` value `until` has come. None never does."""
    return until is not None and time.monotonic() >= until
