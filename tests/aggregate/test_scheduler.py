from math import inf

from ssicd.aggregate.scheduling.scheduler import Job, Scheduler
from ssicd.aggregate.settings import Cost


class Chore(Job):
    """Its events are its name with the cost of each step, or with how it ended."""

    def __init__(self, name, deadline, costs, ready_at=-inf):
        self.name, self.deadline, self.ready_at, self.wanted = name, deadline, ready_at, True
        self.cost, *self._later = costs

    def is_wanted(self, now):
        return self.wanted

    def step(self, now):
        done, self.cost = self.cost, self._later.pop(0) if self._later else None
        return [f"{self.name}{done}"]

    def shed(self):
        return [*super().shed(), f"{self.name} shed"]

    def close(self, now):
        return [f"{self.name} closed"]


def scheduled(*jobs):
    scheduler = Scheduler()
    for job in jobs:
        scheduler.schedule(job)
    return scheduler


def drain(scheduler, now, ceiling=inf):
    events = []
    while scheduler.next_due <= now:
        events += scheduler.step(now, ceiling)
    return events


def test_cheap_steps_come_first_and_among_equals_the_earliest_deadline():
    scheduler = scheduled(Chore("late", 9, [0, 1, 2, 3]), Chore("soon", 5, [0, 1, 2, 4]))
    assert drain(scheduler, 0) == ["soon0", "late0", "soon1", "late1", "soon2", "late2", "late3", "soon4"]
    assert scheduler.next_due == 5 and drain(scheduler, 9) == ["soon closed", "late closed"]
    assert scheduler.next_due == inf and not len(scheduler)


def test_a_job_that_has_tried_for_long_lets_a_dearer_step_of_another_pass_and_still_gets_its_turn():
    scheduler = scheduled(Chore("long", 5, [1] * 6))
    assert [scheduler.step(0) for _ in range(3)] == [["long1"]] * 3
    scheduler.schedule(Chore("new", 9, [2, 2, 2]))
    assert drain(scheduler, 0) == ["new2", "long1", "new2", "long1", "long1", "new2"]


def test_a_newcomers_cheap_step_goes_before_work_that_has_begun():
    scheduler = scheduled(Chore("old", 5, [4, 4]))
    assert scheduler.step(0) == ["old4"]
    scheduler.schedule(Chore("new", 9, [0]))
    assert drain(scheduler, 0) == ["new0", "old4"]


def test_work_stops_when_it_is_no_longer_wanted_or_its_time_is_up():
    scheduler = scheduled(found := Chore("found", 5, [0, 1]), Chore("slow", 6, [2, 2]))
    assert scheduler.step(0) == ["found0"]
    found.wanted = False
    assert scheduler.step(0) + scheduler.step(0) + drain(scheduler, 6) == [
        "found closed",
        "slow2",
        "slow closed",
    ]


def test_a_job_waits_until_it_is_ready_unless_it_is_scheduled_anew():
    scheduler = scheduled(job := Chore("held", 9, [0], ready_at=3))
    assert scheduler.next_due == 3 and drain(scheduler, 2) == []
    job.ready_at, job.deadline = 1, 12
    scheduler.schedule(job)
    assert drain(scheduler, 2) + drain(scheduler, 10) == ["held0"] and drain(scheduler, 12) == ["held closed"]


def test_steps_above_the_ceiling_are_shed():
    assert drain(scheduled(Chore("a", 9, [0, 2, 3])), 0, Cost.ADDING) == ["a0", "a shed"]
