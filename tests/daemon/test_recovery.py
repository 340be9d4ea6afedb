import pytest

from ssicd.aggregate.combiner import Settings
from ssicd.backhaul.collector import Collector
from ssicd.daemon import recovery
from ssicd.daemon.fair_queue import FairQueue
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
    thread = RecoveryThread(Collector(Link([], rng).new_receiver(Settings()).combiner, None), 0.5, print)
    for _ in range(5000):
        thread.submit(DoubtfulFrame(bytes(size), Reception(0, None), True), "nic")
    assert thread.drops == {"overload": 5000 - kept}


def test_a_flooding_source_neither_crowds_out_nor_delays_another():
    queue = FairQueue(max_items=10, max_bytes=100)
    shed = sum(queue.put("flood", number, 1) for number in range(50)) + queue.put("quiet", "mine", 1)
    assert shed == 41 and list(iter(lambda: queue.get(0), None)) == [0, "mine", *range(1, 9)]
