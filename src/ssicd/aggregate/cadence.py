"""Tells when a packet is overdue, for senders that keep a steady beat, as control loops and voice do.

A packet that no radio has noticed otherwise shows only as a gap, a whole period later, and all of two periods
must then be searched for it.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from math import floor, inf
from statistics import median
from typing import NamedTuple

from ssicd.aggregate.scheduler import Job, Stage
from ssicd.vc.connection import Connection

SHORTEST_PERIOD = 0.004
"""In seconds. With a faster beat, the next packet shows a loss soon enough."""
MAX_JITTER = 0.002
"""The most seconds by which the packets of a steady sender stray from the beat, outliers aside."""
MAX_MISSES = 2
"""After so many overdue packets in a row, the sender is taken to have paused."""
WATCHED_BEATS = 64
"""For how many periods a connection is watched after a damaged copy."""

_LEAST_ARRIVALS = 12
_JITTER_SHARE = 0.125  # of the period; arrivals at random times stray by three times as much
_LEAST_MARGIN = 0.0005  # seconds
_REST = 0.25  # seconds, before a connection without a beat is looked at again, and after which one is stale


class Beat(NamedTuple):
    """Packets arrive within `margin` of `origin` plus a whole number of periods. All are in seconds."""

    origin: float
    period: float
    margin: float

    def after(self, time: float) -> float:
        """When the next packet is due, if one has come at this time."""
        return self.origin + self.period * (floor((time + self.margin - self.origin) / self.period) + 1)


def find_beat(arrivals: Sequence[float]) -> Beat | None:
    """The beat of these times, if they have one. Medians ignore the packets that were lost or late."""
    if len(arrivals) < _LEAST_ARRIVALS:
        return None
    if (rough := median(later - earlier for earlier, later in pairwise(arrivals))) < SHORTEST_PERIOD:
        return None
    spans = [
        later - earlier for earlier, later in zip(arrivals, arrivals[len(arrivals) // 2 :], strict=False)
    ]
    period = median(span / max(round(span / rough), 1) for span in spans)
    if period < SHORTEST_PERIOD:
        return None
    beats = (_measure(arrivals, period, origin) for origin in arrivals[-2:])  # either may be an outlier
    jitter, origin = min(beats)
    if jitter > min(_JITTER_SHARE * period, MAX_JITTER):
        return None
    return Beat(origin, period, _LEAST_MARGIN + 2 * jitter)


def _measure(arrivals: Sequence[float], period: float, near: float) -> tuple[float, float]:
    """The jitter that three in four arrivals stay within, and the time of the beat that is `near` this."""
    offsets = [(time - near + period / 2) % period - period / 2 for time in arrivals]
    middle = median(offsets)
    return sorted(abs(offset - middle) for offset in offsets)[len(offsets) * 3 // 4 - 1], near + middle


class Overdue(NamedTuple):
    """A packet with one of these sequence numbers should have arrived between two times, and has not."""

    connection: Connection
    numbers: range
    earliest: float
    latest: float


class CadenceWatch(Job[Overdue]):
    """The job that looks once in each period whether a connection's packet has come."""

    def __init__(self, connection: Connection, now: float, forget: Callable[[], object]) -> None:
        """`forget` is called when it ends."""
        self.stage = Stage.ADD
        self.deadline = now + _REST
        self._connection = connection
        self._forget = forget
        self._last_damage = now
        self._last_overdue = -inf, 0  # when that packet was due, and how many in a row have been overdue

    def prolong(self, now: float) -> None:
        """Go on for WATCHED_BEATS from now, if there is a beat."""
        self._last_damage = now

    def is_wanted(self, now: float) -> bool:
        return True

    def step(self, now: float) -> list[Overdue]:
        session = self._connection.session
        arrivals = session.arrivals()
        if not (beat := find_beat(arrivals)):
            return self._rest(now)
        last_due, misses = self._last_overdue
        if last_due - beat.margin < arrivals[-1]:
            last_due, misses = arrivals[-1], 0
        due, is_calm = beat.after(last_due), now > self._last_damage + WATCHED_BEATS * beat.period
        if is_calm or misses == MAX_MISSES or now > due + _REST:
            return self._rest(now)
        self.ready_at = latest = due + beat.margin
        self.deadline = max(latest, now) + _REST  # only so that the scheduler keeps it
        if now < latest:
            return []
        self._last_overdue, first = (due, misses + 1), session.state().window_end
        return [Overdue(self._connection, range(first, first + misses + 1), due - beat.margin, latest)]

    def close(self, now: float) -> list[Overdue]:
        self._forget()
        return []

    def _rest(self, now: float) -> list[Overdue]:
        self.stage, self.deadline = None, now + _REST
        return []
