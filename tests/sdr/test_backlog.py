import pytest

from ssicd.sdr import backlog

CHUNK_SECONDS = 0.001


def play(cost, stall=0.0, seconds=10):
    """A receiver that needs `cost` seconds for a second of samples, and stalls once.

    Returns how long each chunk that it read had waited, and the seconds of samples that it dropped.
    """
    limit, now, arrival, waits, dropped = backlog.BacklogLimit(0), 0.0, 0.0, [], 0.0
    while arrival < seconds:
        now = max(now, arrival)
        if now - arrival > limit.seconds(now):
            limit.note_drop(now)
            dropped, arrival = dropped + now - arrival, now
            continue
        waits.append(now - arrival)
        limit.note_wait(now - arrival, now)
        now += cost * CHUNK_SECONDS + stall * (len(waits) == 100)
        arrival += CHUNK_SECONDS
    return waits, dropped


def test_a_stall_that_can_be_worked_off_loses_nothing():
    waits, dropped = play(cost=0.4, stall=0.2)
    assert max(waits) > 0.19 and dropped == 0


def test_a_longer_stall_loses_only_its_own_samples():
    waits, dropped = play(cost=0.4, stall=0.3)
    assert dropped == pytest.approx(0.3, abs=0.002) and max(waits) <= backlog.PROMPT_SECONDS


@pytest.mark.parametrize("cost", [1.05, 1.5, 3, 50])
def test_a_machine_that_is_too_slow_becomes_prompt_and_stays_so(cost):
    waits, dropped = play(cost)
    assert max(waits) <= backlog.MAX_SECONDS and max(waits[len(waits) // 4 :]) <= backlog.PROMPT_SECONDS
    assert dropped == pytest.approx(10 * (1 - 1 / cost), abs=0.1)
