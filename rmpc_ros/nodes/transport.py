"""Keeps a node off Fast DDS's shared-memory transport.

Before Fast DDS sends to another process's shared-memory port, it checks that port's health, and
may sleep for a third of a second with every publisher of this process locked out. The timeout is
the other process's, so no profile of ours can shorten it.
"""

from __future__ import annotations

import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rclpy.utilities import get_rmw_implementation_identifier

_TRANSPORTS = "FASTDDS_BUILTIN_TRANSPORTS"
_PROFILES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
_BELOW_A_SEGMENT = 500_000  # bytes; the transport asks for a file of over 512 KiB
_REFUSAL = b"Unable to Register SHM Transport"
_COMPLAINTS = (_REFUSAL, b"RTPS_TRANSPORT_SHM", b"RTPS_MSG_OUT")


@contextmanager
def without_shared_memory() -> Iterator[None]:
    """Create the process's first node in here. The user's own choice of transport is kept."""
    ours = (
        "fastrtps" in get_rmw_implementation_identifier()
        and not any(map(os.environ.get, _PROFILES))
        and os.environ.setdefault(_TRANSPORTS, "UDPv4") == "UDPv4"
    )
    if not ours or not _confined_to_localhost():
        yield
        return
    # Under LOCALHOST, rmw_fastrtps adds shared memory whatever the settings say. Fast DDS carries
    # on with UDP alone if it cannot create its segment, which a limit on file size brings about.
    with _without_complaints():
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        if not 0 <= limits[0] < _BELOW_A_SEGMENT:
            resource.setrlimit(resource.RLIMIT_FSIZE, (_BELOW_A_SEGMENT, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def _confined_to_localhost() -> bool:
    """Up to Jazzy, rcl lets ROS_LOCALHOST_ONLY=1 override the range. Later ones ignore it."""
    only = os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    return only or os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"


@contextmanager
def _without_complaints() -> Iterator[None]:
    """Hold back the process's output, and pass on all but Fast DDS's lines about the segment."""
    sys.stdout.flush()
    originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    with tempfile.TemporaryFile() as held:

        def text() -> bytes:
            return os.pread(held.fileno(), _BELOW_A_SEGMENT, 0)

        try:
            for descriptor in originals:
                os.dup2(held.fileno(), descriptor)
            yield
            end = time.monotonic() + 0.2  # Fast DDS logs from a thread of its own
            while not text().partition(_REFUSAL)[2].count(b"\n") and time.monotonic() < end:
                time.sleep(0.005)
        finally:
            for descriptor, original in originals.items():
                os.dup2(original, descriptor)
                os.close(original)
            for line in text().splitlines(keepends=True):
                if not any(complaint in line for complaint in _COMPLAINTS):
                    os.write(2, line)
