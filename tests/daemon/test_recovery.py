import pytest

from ssicd.aggregate.combiner import Settings
from ssicd.daemon import recovery
from ssicd.daemon.recovery import Budget, RecoveryThread
from ssicd.sim.link import Link
from ssicd.wifi.frames import DoubtfulFrame, Reception


def test_the_budget_holds_work_to_its_share_and_saves_up_only_a_burst():
    budget, now, worked = Budget(0.25, now=-1000), 0.0, 0.0
    assert not budget.low
    while now < 100:
        now, worked = now + 0.01, worked + 0.01
        now += budget.spend(0.01, now)
    assert worked == pytest.approx(25 + recovery.BURST_SECONDS, abs=0.02) and budget.low
    assert budget.spend(0, now + 1) == 0 and not budget.low


@pytest.mark.parametrize(("size", "kept"), [(200, recovery.MAX_WAITING), (1 << 20, 32)])
def test_frames_beyond_the_queues_limits_are_shed_and_counted(rng, size, kept):
    thread = RecoveryThread(Link([], rng).new_receiver(Settings()).combiner, 0.5, print)
    for _ in range(2000):
        thread.submit(DoubtfulFrame(bytes(size), Reception(0, None), True), "nic")
    assert thread.drops == {"overload": 2000 - kept}
