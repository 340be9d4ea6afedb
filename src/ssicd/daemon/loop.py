"""The data loop: callbacks for readable descriptors, and for calls from other threads."""

import heapq
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable

TICK = 0.25
"""Seconds between calls of the housekeeping."""


class Loop:
    def __init__(self) -> None:
        self.now = time.monotonic()
        """As of the last wake-up."""
        self._epoll = select.epoll()
        self._readers: dict[int, Callable[[], None]] = {}
        self._calls: deque[Callable[[], None]] = deque()
        self._wake = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._running = True
        self._alarms: list[tuple[float, int, Callable[[], None]]] = []  # a heap
        self.watch(self._wake, self._run_calls)

    def watch(self, fd: int, on_readable: Callable[[], None]) -> None:
        self._readers[fd] = on_readable
        self._epoll.register(fd, select.EPOLLIN)

    def forget(self, fd: int) -> None:
        del self._readers[fd]
        self._epoll.unregister(fd)

    @property
    def backlog(self) -> int:
        """Calls that wait. Whoever can make them without end must keep this bounded."""
        return len(self._calls)

    def call_soon(self, call: Callable[[], None]) -> None:
        """From any thread, or a signal handler."""
        self._calls.append(call)
        os.eventfd_write(self._wake, 1)

    def call_at(self, when: float, call: Callable[[], None]) -> None:
        """On the loop only."""
        heapq.heappush(self._alarms, (when, id(call), call))

    def stop(self) -> None:
        self._running = False

    def call_and_wait(self, call: Callable[[], None]) -> float:
        """From another thread, which waits a second at most. Returns the CPU time that the call took."""
        done, spent = threading.Lock(), 0.0

        def timed() -> None:
            nonlocal spent
            began = time.thread_time()
            call()
            spent = time.thread_time() - began
            done.release()

        done.acquire()
        self.call_soon(timed)
        done.acquire(timeout=1)
        return spent

    def run(self, wait: Callable[[int, float], list[int]], housekeeping: Callable[[], None]) -> None:
        """`wait` takes the epoll descriptor and a deadline, sets `now`, and returns what is readable."""

        def tick() -> None:
            self.call_at(self.now + TICK, tick)
            housekeeping()

        self.call_at(self.now, tick)
        while self._running:
            for fd in wait(self._epoll.fileno(), self._alarms[0][0]):
                if on_readable := self._readers.get(fd):
                    on_readable()
            while self._alarms[0][0] <= self.now:
                heapq.heappop(self._alarms)[2]()

    def _run_calls(self) -> None:
        os.eventfd_read(self._wake)
        for _ in range(len(self._calls)):
            self._calls.popleft()()
