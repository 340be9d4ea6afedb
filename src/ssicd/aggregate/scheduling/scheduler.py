"""Orders all the work of recovery, so that the packets that need little of it do not wait for the others.

It does no I/O and reads no clock. The daemon drives it in real time under a budget; `replay` and the
experiments drive it in the time of their recordings.
"""

from abc import ABC, abstractmethod
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Generic, TypeVar

from ssicd.aggregate.settings import Cost

Event = TypeVar("Event", covariant=True)


class Job(ABC, Generic[Event]):
    """Work towards something that is of use only until a deadline. A step takes about a millisecond."""

    deadline: float
    cost: int | None = None
    """The Cost of its next step, or None while it has nothing to do."""
    ready_at = -inf
    """The earliest time for its next step."""
    tries = 0
    """The steps other than the cheapest that it has taken since it last got new evidence."""

    @abstractmethod
    def is_wanted(self, now: float) -> bool:
        """Whether its result is still needed. Once this is false, the job is closed."""

    @abstractmethod
    def step(self, now: float) -> list[Event]:
        """Work a little, and set `cost` and `ready_at` for what comes next."""

    def shed(self) -> list[Event]:
        """Skip a step that there is no CPU time for. The job then rests until it is woken."""
        self.cost = None
        return []

    def close(self, now: float) -> list[Event]:
        """Clean up. This is called once, when the job is no longer wanted or its time is up."""
        return []


class Scheduler(Generic[Event]):
    """A priority queue of jobs, which runs one step of one job at a time and returns its events.

    Most jobs end after a few steps, and one that has not is likely to need many more. So a step's cost counts
    once more for each of its job's tries. The lowest product goes first, and then the earliest deadline.
    """

    def __init__(self) -> None:
        # A job gets a new ticket whenever it is scheduled. Heap entries with an older ticket are stale.
        self._tickets: dict[Job[Event], int] = {}
        self.last_cost: int = Cost.ADDING
        """The cost of the most recent step."""
        self._numbers = count()
        self._ready: list[tuple[int, float, int, Job[Event]]] = []  # by rank and deadline
        self._waiting: list[tuple[float, int, Job[Event]]] = []  # by the time that they become ready
        self._deadlines: list[tuple[float, int, Job[Event]]] = []

    def __len__(self) -> int:
        return len(self._tickets)

    def __contains__(self, job: object) -> bool:
        return job in self._tickets

    @property
    def next_due(self) -> float:
        """When `step` next has something to do, which may be long ago or never."""
        while self._ready and self._is_stale(*self._ready[0][2:]):
            heappop(self._ready)
        while self._waiting and self._is_stale(*self._waiting[0][1:]):
            heappop(self._waiting)
        while self._deadlines and self._deadlines[0][-1] not in self._tickets:
            heappop(self._deadlines)
        if self._ready:
            return -inf
        return min((heap[0][0] for heap in (self._waiting, self._deadlines) if heap), default=inf)

    def schedule(self, job: Job[Event]) -> None:
        """Add a job, or queue it anew after its `cost` or `ready_at` has been changed from outside."""
        ticket = next(self._numbers)
        if job not in self._tickets:
            heappush(self._deadlines, (job.deadline, ticket, job))
        self._tickets[job] = ticket
        if job.cost is not None:
            heappush(self._waiting, (job.ready_at, ticket, job))

    def close(self, job: Job[Event], now: float) -> list[Event]:
        return job.close(now) if self._tickets.pop(job, None) is not None else []

    def expire(self, now: float) -> list[Event]:
        """Close the jobs whose time is up."""
        events: list[Event] = []
        while self._deadlines and self._deadlines[0][0] <= now:
            _, number, job = heappop(self._deadlines)
            if job.deadline > now:  # its deadline has been extended
                heappush(self._deadlines, (job.deadline, number, job))
            else:
                events += self.close(job, now)
        return events

    def step(self, now: float, ceiling: float = inf) -> list[Event]:
        """Take the most urgent step, if one is due. A job whose step is above the `ceiling` is shed."""
        events = self.expire(now)
        while self._waiting and self._waiting[0][0] <= now:
            _, ticket, job = heappop(self._waiting)
            if job.cost is not None:
                heappush(self._ready, (job.cost * (1 + job.tries), job.deadline, ticket, job))
        while self._ready:
            *_, ticket, job = heappop(self._ready)
            if self._is_stale(ticket, job) or (cost := job.cost) is None:
                continue
            if job.is_wanted(now):
                self.last_cost = cost
                job.tries += cost > Cost.ADDING
                events += job.step(now) if cost <= ceiling else job.shed()
            if job.is_wanted(now):
                self.schedule(job)
            else:
                events += self.close(job, now)
            break
        return events

    def _is_stale(self, ticket: int, job: Job[Event]) -> bool:
        return self._tickets.get(job) != ticket
