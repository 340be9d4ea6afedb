"""The data loop: callbacks for readable descriptors, and for calls from other threads."""

import os
import select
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

    def stop(self) -> None:
        self._running = False

    def run(self, housekeeping: Callable[[], None]) -> None:
        next_tick = self.now
        while self._running:
            ready = self._epoll.poll(TICK)
            self.now = time.monotonic()
            for fd, _ in ready:
                if on_readable := self._readers.get(fd):
                    on_readable()
            if self.now >= next_tick:
                next_tick = self.now + TICK
                housekeeping()

    def _run_calls(self) -> None:
        os.eventfd_read(self._wake)
        for _ in range(len(self._calls)):
            self._calls.popleft()()
