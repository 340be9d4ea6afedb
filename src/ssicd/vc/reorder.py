"""Puts packets back into the order in which they were sent, within a bounded time."""

import heapq
from collections import deque

MAX_HELD = 4096


class Reorderer:
    """No packet waits longer than `patience`, and one that comes after its turn goes on at once."""

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self._run = b""
        self._next = 0
        self._held: list[tuple[int, bytes | None]] = []  # a heap
        self._deadlines: deque[tuple[float, int]] = deque()

    @property
    def deadline(self) -> float | None:
        """When to call `release`."""
        return self._deadlines[0][0] if self._deadlines else None

    def add(self, run: bytes, sequence: int, packet: bytes | None, now: float) -> list[bytes]:
        """The packets to deliver. A control frame has no packet, but fills its place."""
        ready = []
        if run != self._run:
            ready = self.flush()
            self._run, self._next = run, sequence
        heapq.heappush(self._held, (sequence, packet))
        self._deadlines.append((now + self.patience, sequence))
        return ready + self.release(now)

    def release(self, now: float) -> list[bytes]:
        ready = []
        while self._deadlines:
            while self._held and self._held[0][0] <= self._next:
                sequence, packet = heapq.heappop(self._held)
                self._next = max(self._next, sequence + 1)
                if packet is not None:
                    ready.append(packet)
            deadline, sequence = self._deadlines[0]
            if sequence < self._next:
                self._deadlines.popleft()
            elif deadline <= now or len(self._deadlines) > MAX_HELD:
                self._next = sequence  # give up on the gaps before it
            else:
                break
        return ready

    def flush(self) -> list[bytes]:
        return self.release(float("inf"))
