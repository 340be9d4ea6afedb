"""Decides for how long a radio's samples may wait before they are dropped.

A machine that stalls once builds a backlog and then works it off, and should lose nothing. A machine
that is too slow never works it off, and should drop samples so that the rest stay prompt. As in CoDel,
the two are told apart by how long the backlog stands.
"""

from math import inf

MAX_SECONDS = 0.25
"""The longest that a sample may ever wait."""
PROMPT_SECONDS = 0.01
"""A sample that waits no longer than this is prompt. It is also the limit on a machine that is too slow."""
CATCH_UP_SECONDS = 0.5
"""A machine is too slow if no sample has been prompt for this long."""
SLOW_SECONDS = 1.0
"""A machine is also too slow if it drops samples twice within this time.

It then counts as too slow until this long after its last drop.
"""


class BacklogLimit:
    """The limit on the samples' wait: MAX_SECONDS, or PROMPT_SECONDS while the machine is too slow."""

    def __init__(self, now: float) -> None:
        self._last_prompt = now
        self._last_drop = self._slow_until = -inf

    def seconds(self, now: float) -> float:
        """For how long the next samples may have waited."""
        is_slow = now < self._slow_until or now - self._last_prompt > CATCH_UP_SECONDS
        return PROMPT_SECONDS if is_slow else MAX_SECONDS

    def note_wait(self, seconds: float, now: float) -> None:
        """Record for how long the samples just read had waited. Pass 0 if there were none to read."""
        if seconds <= PROMPT_SECONDS:
            self._last_prompt = now

    def note_drop(self, now: float) -> None:
        """Record that samples were dropped because they had waited too long."""
        if self.seconds(now) == PROMPT_SECONDS or now - self._last_drop < SLOW_SECONDS:
            self._slow_until = now + SLOW_SECONDS
        self._last_drop = now
