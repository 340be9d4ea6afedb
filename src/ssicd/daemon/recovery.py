"""Runs the combiner on a thread of its own, so that no good frame waits for a damaged one."""

import queue
import threading
import time
from collections import Counter
from collections.abc import Callable

from ssicd.aggregate.combiner import Combiner, Recovered
from ssicd.wifi.frames import SoftFrame

MAX_WAITING = 512
"""Damaged frames. More are shed, and counted as `overload`."""

_IDLE_SECONDS = 0.1


class RecoveryThread(threading.Thread):
    def __init__(self, combiner: Combiner, on_recovered: Callable[[Recovered], None]) -> None:
        """`on_recovered` is called on this thread."""
        super().__init__(name="recovery", daemon=True)
        self.combiner = combiner
        self.drops: Counter[str] = Counter()
        self._on_recovered = on_recovered
        self._waiting: queue.Queue[tuple[SoftFrame, str]] = queue.Queue(MAX_WAITING)

    def submit(self, frame: SoftFrame, nic: str) -> None:
        """From any thread; never blocks."""
        try:
            self._waiting.put_nowait((frame, nic))
        except queue.Full:
            self.drops["overload"] += 1

    def run(self) -> None:
        while True:
            try:
                frame, nic = self._waiting.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                results = self.combiner.poll(time.monotonic())
            else:
                results = self.combiner.add(frame, nic, time.monotonic())
            for recovered in results:
                self._on_recovered(recovered)
