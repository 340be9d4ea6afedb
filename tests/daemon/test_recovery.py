import pytest

from ssicd.aggregate.settings import Cost
from ssicd.daemon import worker
from ssicd.daemon.fair_queue import FairQueue
from ssicd.daemon.loop import Loop
from ssicd.daemon.observe.delays import Delays
from ssicd.daemon.worker import Budget, Worker


def work_done(budget, cost, seconds):
    """By someone who always has a step of this cost to take."""
    now = worked = 0.0
    while now < seconds:
        now = max(now + 0.001, budget.rest_until)
        budget.spend(0, Cost.ADDING, now)
        if cost <= budget.ceiling:
            budget.spend(0.001, cost, now)
            worked += 0.001
    return worked


def test_the_budget_holds_work_to_its_share_and_saves_up_only_a_burst():
    budget = Budget(0.25, now=-1000)
    assert work_done(budget, Cost.ADDING, 40) == pytest.approx(10 + worker.BURST_SECONDS, abs=0.02)
    assert budget.ceiling == Cost.ADDING
    budget.spend(0, Cost.ADDING, 42)
    assert budget.ceiling > Cost.SEPARATING


def test_collisions_get_half_of_the_budget_and_leave_the_rest_to_cheaper_steps():
    budget = Budget(0.5, now=0)
    assert work_done(budget, Cost.SEPARATING, 40) == pytest.approx(10 + worker.BURST_SECONDS, abs=0.05)
    assert Cost.CANCELLING <= budget.ceiling < Cost.SEPARATING + 1


def test_a_machine_with_no_core_to_spare_gives_up_collisions_and_nothing_else():
    budget = Budget(0.5, now=0)
    for step in range(1000):
        budget.spend(0.0002, Cost.ADDING, step / 1000, waited=0.0005)
    assert budget.ceiling == Cost.CANCELLING
    budget.spend(0, Cost.ADDING, 3)
    assert budget.ceiling > Cost.SEPARATING


@pytest.mark.parametrize(("size", "kept"), [(200, worker.MAX_WAITING), (1 << 20, 32)])
def test_input_beyond_the_queues_limits_is_shed_and_counted(size, kept):
    busy = Worker(Loop(), 0.5, patience=1)
    for _ in range(5000):
        busy.submit("nic", print, size)
    assert busy.drops == {"overload": 5000 - kept}


def test_delays_give_percentiles_and_a_cumulative_histogram():
    delays = Delays()
    assert delays.summary()["p50"] is None
    for milliseconds in [*range(1, 100), 5000]:
        delays.add(milliseconds / 1000 - 1e-9)
    summary = delays.summary()
    assert [summary[name] for name in ("p50", "p90", "p99", "count", "sum")] == [50, 90, 99, 100, 9950]
    assert [bucket["count"] for bucket in summary["histogram"]] == [1, 2, 5, 10, 20, 50, 99, 99, 99, 99]


def test_a_flooding_source_neither_crowds_out_nor_delays_another():
    queue = FairQueue(max_items=10, max_bytes=100)
    shed = sum(queue.put("flood", number, 1) for number in range(50)) + queue.put("quiet", "mine", 1)
    assert shed == 41 and list(iter(queue.get, None)) == [0, "mine", *range(1, 9)]
