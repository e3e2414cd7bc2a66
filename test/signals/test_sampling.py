"""Which samples of a stream start a tick."""

import pytest

from rmpc_ros.signals.sampling import SampleClock, SampleUse

TICK, GAP, SKIP = SampleUse.TICK, SampleUse.TICK_AFTER_GAP, SampleUse.SKIP


def verdicts(stamps):
    clock = SampleClock(100)
    return [clock.judge(stamp, now=1000, timeout=1000) for stamp in stamps]


def test_a_stream_at_the_sample_time_ticks_on_every_sample_despite_jitter_and_drift():
    assert verdicts([0, 115, 190, 305, 400]) == [TICK] * 5
    assert set(verdicts(range(0, 2000, 97))) == set(verdicts(range(0, 2000, 103))) == {TICK}


def test_a_faster_stream_ticks_once_a_period():
    stamps = range(0, 500, 10)
    ticks = [stamp for stamp, verdict in zip(stamps, verdicts(stamps)) if verdict is not SKIP]
    assert ticks == [0, 100, 200, 300, 400]


def test_duplicates_stragglers_and_bursts_are_skipped():
    assert verdicts([0, 0, 100, 50, 101, 102, 200]) == [TICK, SKIP, TICK, SKIP, SKIP, SKIP, TICK]


def test_a_lost_sample_is_a_gap():
    assert verdicts([0, 100, 300, 400]) == [TICK, TICK, GAP, TICK]


def test_a_clock_that_goes_back_is_a_gap_even_if_the_first_sample_after_it_is_refused():
    clock = SampleClock(100)
    assert clock.judge(5000, now=5000, timeout=300) is TICK
    with pytest.raises(ValueError, match="in the future"):
        clock.judge(5100, now=10, timeout=300)
    assert [clock.judge(t, now=t, timeout=300) for t in (100, 200)] == [GAP, TICK]


def test_a_stale_sample_is_refused_with_its_age():
    with pytest.raises(ValueError, match="2 s old"):
        SampleClock(10**8).judge(10**9, now=3 * 10**9, timeout=10**9)
