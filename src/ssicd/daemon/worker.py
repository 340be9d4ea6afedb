"""Drives the scheduler of recovery in real time, within a share of one core."""

import logging
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable
from math import inf
from typing import Protocol

from ssicd.aggregate.scheduler import Stage
from ssicd.daemon.fair_queue import FairQueue
from ssicd.daemon.loop import Loop

log = logging.getLogger(__name__)

BURST_SECONDS = 0.2
"""CPU time that may be saved up."""
MAX_WAITING = 4096
MAX_WAITING_BYTES = 32 << 20
"""Of cards' damaged frames and of far radios' messages. More are shed, and counted as `overload`."""
NICENESS = 10
"""By which the thread gives way to the radios and to the data plane."""

KEPT_FROM_COLLISIONS = 0.25
"""Of a core, or half of the budget if that is less. Crowded air has collisions for any budget."""

_RESERVE = 0.25  # of a full account, which is kept for the cheapest steps
_RESERVE_A_STAGE = 0.05  # of the account for collisions, for each of their stages
_WAITING_WEIGHT = 4
_LONGEST_WAIT = 0.005  # seconds of one step that count, so that a single stall changes little


class _Account:
    """CPU time that is earned at a steady rate, and can be saved up to BURST_SECONDS."""

    def __init__(self, share: float, now: float) -> None:
        self.level = 1.0
        """1 when full, and down to -1 when in debt."""
        self._rate = share / BURST_SECONDS
        self._then = now

    def spend(self, seconds: float, now: float) -> None:
        earned = min(self.level + (now - self._then) * self._rate, 1)
        self.level, self._then = max(earned - seconds / BURST_SECONDS, -1), now

    @property
    def in_debt_until(self) -> float:
        return self._then - self.level / self._rate if self.level < 0 else -inf


class Budget:
    """A share of one core. The less of it is left, the cheaper the steps must be."""

    def __init__(self, share: float, now: float) -> None:
        self._all = _Account(share, now)
        self._collisions = _Account(share - min(KEPT_FROM_COLLISIONS, share / 2), now)

    def spend(self, seconds: float, stage: int, now: float, waited: float = 0) -> None:
        """`waited`: for how long the step had no core. When cheap steps wait, collisions pay for it."""
        self._all.spend(seconds, now)
        penalty = _WAITING_WEIGHT * min(waited, _LONGEST_WAIT)
        self._collisions.spend(seconds if stage >= Stage.SEPARATE else penalty, now)

    @property
    def rest_until(self) -> float:
        return self._all.in_debt_until

    @property
    def ceiling(self) -> float:
        """The last stage that it can afford."""
        if self._all.level < _RESERVE:
            return Stage.ADD
        level = min(self._collisions.level, (self._all.level - _RESERVE) / (1 - _RESERVE))
        return Stage.REFINE + max(level, 0) / _RESERVE_A_STAGE


class Work(Protocol):
    @property
    def next_due(self) -> float: ...

    def step(self, now: float, ceiling: float) -> int:
        """Returns the stage of the step that it has taken."""


class Worker:
    """Between any two steps it looks at its loop, so new notes never wait for more than one."""

    def __init__(self, loop: Loop, cpu_share: float, patience: float) -> None:
        """What has been submitted is dropped after `patience` seconds."""
        self.drops: Counter[str] = Counter()
        self._loop = loop
        self._budget = Budget(cpu_share, time.monotonic())
        self._patience = patience
        self._inputs: FairQueue[tuple[float, Callable[[], None]]] = FairQueue(MAX_WAITING, MAX_WAITING_BYTES)

    def submit(self, source: Hashable, read: Callable[[], None], size: int) -> None:
        """For input that takes work even to read. Sources take turns, and one that floods loses its own."""
        self.drops["overload"] += self._inputs.put(source, (self._loop.now, read), size)

    def run(self, work: Work) -> None:
        """Until the loop is stopped."""
        while self._loop.is_running:
            try:
                self._loop.run_once(max(-inf if self._inputs else work.next_due, self._budget.rest_until))
                self._budget.spend(0, Stage.ADD, now := time.monotonic())
                if now >= self._budget.rest_until:
                    self._work(work, now)
            except Exception as error:  # what the air brings must never take the good paths down
                self.drops["internal_error"] += 1
                log.error("recovery failed on a frame, which is a bug in ssicd: %r", error)

    def _work(self, work: Work, now: float) -> None:
        began, stage = time.thread_time(), int(Stage.ADD)
        try:
            while waiting := self._inputs.get():
                if now - waiting[0] <= self._patience:
                    waiting[1]()
                    break
                self.drops["overload"] += 1
            if work.next_due <= now:
                stage = work.step(now, self._budget.ceiling)
        finally:
            spent = time.thread_time() - began
            self._budget.spend(spent, stage, now, max(time.monotonic() - now - spent, 0))


def give_way() -> None:
    """Lower the priority of this thread, and of all that it starts."""
    thread = threading.get_native_id()
    os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + NICENESS)
