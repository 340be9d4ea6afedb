"""Drives recovery's scheduler in real time, within a budget of CPU time."""

import logging
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable
from math import inf
from typing import Protocol

from ssicd.aggregate.settings import Cost
from ssicd.daemon.fair_queue import FairQueue
from ssicd.daemon.loop import Loop

log = logging.getLogger(__name__)

BURST_SECONDS = 0.2
"""The most CPU time that may be saved up."""
MAX_WAITING = 4096
MAX_WAITING_BYTES = 32 << 20
"""The limits of the queue for cards' damaged frames and far radios' messages.

What exceeds them is dropped, and counted as `overload`.
"""
NICENESS = 10
"""Added to the thread's nice value, so that it gives way to the radios and to the data plane."""

KEPT_FROM_COLLISIONS = 0.25
"""The share of a core that is never spent on collisions, or half of the budget if that is less.

Crowded air has enough collisions to use up any budget.
"""

_READING_SECONDS = 0.001  # between two steps, so that input is read faster than steps make it pile up
_RESERVE = 0.25  # the share of a full account that is kept for the cheapest steps
_RESERVE_A_COST = 0.05  # the share of the collisions' account that each further cost needs
_WAITING_WEIGHT = 4  # seconds charged to collisions for each second that a cheaper step waits for a core
_LONGEST_WAIT = 0.005  # the most seconds of one wait that count, so that a single stall changes little


class _Account:
    """A token bucket of CPU time, which is earned at a steady rate and can be saved up to BURST_SECONDS."""

    def __init__(self, share: float, now: float) -> None:
        self.level = 1.0
        """The balance: 1 when full, and down to -1 when in debt."""
        self._rate = share / BURST_SECONDS
        self._then = now

    def spend(self, seconds: float, now: float) -> None:
        earned = min(self.level + (now - self._then) * self._rate, 1)
        self.level, self._then = max(earned - seconds / BURST_SECONDS, -1), now

    @property
    def in_debt_until(self) -> float:
        return self._then - self.level / self._rate if self.level < 0 else -inf


class Budget:
    """Limits work to a share of one core. The less CPU time is left, the cheaper the steps must be."""

    def __init__(self, share: float, now: float) -> None:
        self._all = _Account(share, now)
        self._collisions = _Account(share - min(KEPT_FROM_COLLISIONS, share / 2), now)

    def spend(self, seconds: float, cost: int, now: float, waited: float = 0) -> None:
        """Charge `seconds` of CPU time for a step of this cost.

        `waited` is for how many seconds the step had no core. When a cheaper step has to wait, the machine is
        busy, so the account for collisions is charged for that.
        """
        self._all.spend(seconds, now)
        penalty = _WAITING_WEIGHT * min(waited, _LONGEST_WAIT)
        self._collisions.spend(seconds if cost >= Cost.SEPARATING else penalty, now)

    @property
    def rest_until(self) -> float:
        """The time before which no work may be done, because the budget is overdrawn."""
        return self._all.in_debt_until

    @property
    def ceiling(self) -> float:
        """The most expensive cost that the budget allows now."""
        if self._all.level < _RESERVE:
            return Cost.ADDING
        level = min(self._collisions.level, (self._all.level - _RESERVE) / (1 - _RESERVE))
        return Cost.CANCELLING + max(level, 0) / _RESERVE_A_COST


class Work(Protocol):
    """What a Worker drives: a scheduler that works in short steps."""

    @property
    def next_due(self) -> float:
        """The time at which there is next something to do."""

    def step(self, now: float, ceiling: float) -> int:
        """Take one step, or shed it if its cost is above `ceiling`. Returns the step's cost."""


class Worker:
    """Runs an event loop, and takes steps of Work in between as far as its Budget allows.

    It polls the loop between any two steps, so new input never waits for more than one.
    """

    def __init__(self, loop: Loop, cpu_share: float, patience: float) -> None:
        """Submitted input that has waited for more than `patience` seconds is dropped."""
        self.drops: Counter[str] = Counter()
        self._loop = loop
        self._budget = Budget(cpu_share, time.monotonic())
        self._patience = patience
        self._inputs: FairQueue[tuple[float, Callable[[], None]]] = FairQueue(MAX_WAITING, MAX_WAITING_BYTES)

    def submit(self, source: Hashable, read: Callable[[], None], size: int) -> None:
        """Queue input of `size` bytes that is costly even to read, so that `read` runs within the budget.

        Sources take turns, and one that floods the queue loses only its own input.
        """
        self.drops["overload"] += self._inputs.put(source, (self._loop.now, read), size)

    def run(self, work: Work) -> None:
        """Work until the loop is stopped."""
        while self._loop.is_running:
            try:
                self._loop.run_once(max(-inf if self._inputs else work.next_due, self._budget.rest_until))
                now = time.monotonic()
                if self._inputs or work.next_due <= now:
                    self._budget.spend(0, Cost.ADDING, now)
                    if now >= self._budget.rest_until:
                        self._work(work, now)
            except Exception as error:  # a bug that some frame triggers must not stop the good frames
                self.drops["internal_error"] += 1
                log.error("recovery failed on a frame, which is a bug in ssicd: %r", error)

    def _work(self, work: Work, now: float) -> None:
        began, cost = time.thread_time(), int(Cost.ADDING)
        try:
            while waiting := self._inputs.get():
                if now - waiting[0] > self._patience:
                    self.drops["overload"] += 1
                    continue
                waiting[1]()
                if time.monotonic() - now > _READING_SECONDS:
                    break
            if work.next_due <= now:
                cost = work.step(now, self._budget.ceiling)
        finally:
            spent = time.thread_time() - began
            self._budget.spend(spent, cost, now, max(time.monotonic() - now - spent, 0))


def give_way() -> None:
    """Lower the priority of the calling thread, and of all threads and processes that it starts."""
    thread = threading.get_native_id()
    os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + NICENESS)
