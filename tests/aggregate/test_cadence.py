import numpy as np
import pytest

from ssicd.aggregate.cadence import find_beat


def arrivals(rng, period, lost=(), late=()):
    """Sixteen times within 0.4 ms of a beat, and when the next two are due."""
    beats = 5000 + period * np.delete(np.arange(18 + len(lost)), list(lost))
    times = beats[:16] + rng.uniform(-0.0004, 0.0004, 16)
    times[list(late)] += period * rng.uniform(0.3, 0.6, len(late))
    return times.tolist(), beats[16:]


@pytest.mark.parametrize("period", [0.005, 0.02, 1])
@pytest.mark.parametrize(("lost", "late"), [((), ()), ((3, 9), ()), ((), (4, 15)), ((14,), (0, 14))])
def test_the_next_packet_is_foreseen_although_some_were_lost_or_late(rng, period, lost, late):
    for _ in range(50):
        times, (next_one, after_that) = arrivals(rng, period, lost, late)
        beat = find_beat(times)
        assert abs((due := beat.after(times[-1])) - next_one) < beat.margin < 0.002
        assert abs(beat.after(due) - after_that) < beat.margin


def test_arrivals_at_random_times_seldom_seem_to_have_a_beat(rng):
    assert sum(bool(find_beat(rng.exponential(0.01, 16).cumsum().tolist())) for _ in range(1000)) <= 5


@pytest.mark.parametrize(
    "times",
    [
        [],
        [0.01 * index for index in range(11)],
        [0.002 * index for index in range(16)],
        [0.02 * (index // 4) for index in range(16)],
        [7.0] * 16,
    ],
    ids=["none", "too few", "too fast", "bursts", "all at once"],
)
def test_there_is_no_beat_in(times):
    assert find_beat(times) is None
