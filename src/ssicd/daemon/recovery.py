"""Runs the combiner on a thread of its own and under a budget, so that no good frame waits for it."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeAlias

from ssicd.aggregate.combiner import Recovered
from ssicd.backhaul.collector import Collector, Remote
from ssicd.daemon.fair_queue import FairQueue
from ssicd.wifi.collisions import Collision
from ssicd.wifi.frames import DamagedFrame, Frame, SoftField, SoftFrame
from ssicd.wifi.zigzag.resolver import Resolver

log = logging.getLogger(__name__)

MAX_WAITING = 4096
MAX_WAITING_BYTES = 32 << 20
"""Of damaged frames and radios' messages. More are shed, and counted as `overload`."""

BURST_SECONDS = 0.2
"""CPU time that may be saved up."""

_IDLE_SECONDS = 0.1

Job: TypeAlias = Callable[[float], list[Recovered]]


class Budget:
    """A share of one core."""

    def __init__(self, share: float, now: float) -> None:
        self._share = share
        self._credit = BURST_SECONDS
        self._then = now

    def spend(self, seconds: float, now: float) -> float:
        """Returns for how long to rest."""
        self._credit = min(self._credit + (now - self._then) * self._share, BURST_SECONDS) - seconds
        self._then = now
        return max(-self._credit / self._share, 0)

    @property
    def ample(self) -> bool:
        return self._credit > 0.8 * BURST_SECONDS

    @property
    def low(self) -> bool:
        return self._credit < BURST_SECONDS / 4


class RecoveryThread(threading.Thread):
    """When the budget runs low collisions go first, then the dear rungs, and then whole frames."""

    def __init__(
        self, collector: Collector, cpu_share: float, on_recovered: Callable[[Recovered], None]
    ) -> None:
        """`on_recovered` is called on this thread."""
        super().__init__(name="recovery", daemon=True)
        self.combiner = collector.combiner
        self.drops: Counter[str] = Counter()
        self.resolver = Resolver()
        self.on_resolved: Callable[[str, Frame], None] = lambda nic, frame: None
        """Called on this thread."""
        self._collector = collector
        self._budget = Budget(cpu_share, time.monotonic())
        self._on_recovered = on_recovered
        self._waiting: FairQueue[tuple[float, Job]] = FairQueue(MAX_WAITING, MAX_WAITING_BYTES)
        self._last_field: dict[str, SoftField | None] = {}

    def submit(self, frame: DamagedFrame, nic: str, source: Hashable = None) -> None:
        """From any thread; never blocks."""
        field = frame.field if isinstance(frame, SoftFrame) else None
        # The subframes of an A-MPDU come in a row and share a field; the first pays for it.
        size = len(frame.mpdu) + (field.size if field and field is not self._last_field.get(nic) else 0)
        self._last_field[nic] = field
        self.submit_job(source or nic, partial(self.combiner.add, frame, nic), size)

    def submit_message(self, radio: Remote, data: bytes) -> None:
        self.submit_job(radio, partial(self._collector.read, radio, data), len(data))

    def submit_collision(self, nic: str, collision: Collision) -> None:
        self.resolver.add(collision, nic, time.monotonic())
        self.submit_job(self.resolver, lambda now: [], 0)  # wakes the thread

    def submit_job(self, source: Hashable, job: Job, size: int) -> None:
        """It is called with the time of its arrival."""
        if shed := self._waiting.put(source, (time.monotonic(), job), size):
            self.drops["overload"] += shed

    def run(self) -> None:
        spent = time.thread_time()
        while True:
            try:
                for recovered in self._step():
                    self._on_recovered(recovered)
                if not self.resolver.busy:
                    self.resolver.expire(time.monotonic())
                elif self._budget.ample:
                    for nic, frame in self.resolver.step():
                        self.on_resolved(nic, frame)
            except Exception as error:  # what the air brings must never take the good paths down
                self.drops["internal_error"] += 1
                log.error("recovery failed on a frame, which is a bug in ssicd: %r", error)
            before, spent = spent, time.thread_time()
            if rest := self._budget.spend(spent - before, time.monotonic()):
                time.sleep(rest)
            self.combiner.hurried = self._budget.low

    def _step(self) -> list[Recovered]:
        due, idle = self._collector.next_due, _IDLE_SECONDS
        if self.resolver.busy:
            idle = 0 if self._budget.ample else _IDLE_SECONDS / 10
        waiting = self._waiting.get(idle if due is None else min(max(due - time.monotonic(), 0), idle))
        if waiting is None:
            return self._collector.poll(time.monotonic())
        arrived, job = waiting
        if time.monotonic() - arrived > self.combiner.expiry:
            self.drops["overload"] += 1
            return []
        # By its time of arrival, a frame's twins are not given up on while they wait in the queue.
        return job(arrived) + self._collector.poll(arrived)
