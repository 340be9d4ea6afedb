"""Notices jumps of time, which are the first sign that a machine has been suspended, restored or cloned."""

JUMP_SECONDS = 2.0
"""A step of the wall clock, or a standstill, of more than this is a jump."""


class ClockWatch:
    def __init__(self) -> None:
        self._last: tuple[float, int] | None = None

    def have_jumped(self, now: float, clock_ms: int) -> bool:
        """Take readings of the monotonic and of the wall clock. Call it several times a second."""
        (then, then_ms), self._last = self._last or (now, clock_ms), (now, clock_ms)
        return max(now - then, abs((clock_ms - then_ms) / 1000 - (now - then))) > JUMP_SECONDS
