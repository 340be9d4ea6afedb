"""Turns the signs that a packet is missing, although no copy names it, into searches of the samples."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from itertools import islice
from math import inf
from typing import Any

from ssicd.aggregate.cadence import CadenceWatch, Overdue
from ssicd.aggregate.missing import MissingPacket
from ssicd.aggregate.scheduler import Job, Scheduler
from ssicd.aggregate.settings import NEAR
from ssicd.aggregate.shared import SharedState
from ssicd.aggregate.store import NotedFrame
from ssicd.aggregate.unnamed import UnnamedPackets
from ssicd.native.packet import Gap
from ssicd.vc.connection import Connection
from ssicd.vc.header import VCS_MASK, Header

MAX_JOBS = 1 << 16
"""The number of open jobs from which these signs start no further ones."""
MAX_EXPECTED = 4
"""The most packets of one gap that are sought by their VC headers. With more, any frame is sought."""
BLIND_SEARCHES = 32
BLIND_SEARCHES_A_SECOND = 20
"""The searches around frames that may be strangers': so many at once, and so many more each second.

A recovered packet restores the first figure, so a weak link is not held back.
"""
TWIN_PACKETS = 16
"""A frame without a header may be a copy of one of this many of the newest missing packets."""

_REPORT_DELAY = 0.001  # seconds by which a packet may arrive after the next has begun
_LONGEST_DELAY = 0.0025  # seconds from a frame's start to its packet's arrival, at full size and 6 Mb/s
_MOST_LAG = 0.25  # seconds by which the radios can be behind the air
_BEFORE_FIRST = 0.008  # seconds that are searched before the first frame that a connection hears
_WEAK_AFTER = 0.05  # seconds without a whole frame, after which a gap may be too late to show a loss
_BLIND_REACH = 0.0003  # seconds on each side of a frame without a header


class Signs:
    """Opens an `UnnamedPackets` job for each gap, overdue packet and suspicious frame."""

    def __init__(
        self,
        shared: SharedState,
        scheduler: Scheduler[Any],
        named: OrderedDict[Header, MissingPacket],
        last_whole: Callable[[], float],
    ) -> None:
        """`named` are the packets that copies name, oldest first. `last_whole` says when one came whole."""
        self._shared = shared
        self._scheduler = scheduler
        self._named = named
        self._last_whole = last_whole
        self._watches: dict[int, CadenceWatch] = {}  # by flow
        self._blind_searches, self._blind_at = float(BLIND_SEARCHES), -inf

    def note_damage(self, connection: Connection, now: float) -> None:
        """A path that damages frames may hide the next one altogether, so watch for overdue packets."""
        if watch := self._watches.get(flow := connection.inbound_flow):
            watch.prolong(now)
        else:
            watch = self._watches[flow] = CadenceWatch(connection, now, partial(self._watches.pop, flow))
            self._scheduler.schedule(watch)

    def note_recovery(self) -> None:
        self._blind_searches = BLIND_SEARCHES

    def seek_gap(self, gap: Gap, connection: Connection, now: float) -> None:
        """Look for the packets that a gap in the sequence numbers shows to be missing."""
        numbers = range(gap.first, gap.first + gap.count)
        # A gap has the times at which its neighbours were delivered, which is late for recovered ones.
        before, after = (self._named.get(_header(connection, one)) for one in (gap.first - 1, numbers.stop))
        heard = (radio.history.newest_time for radio in self._shared.locator.radios if radio.history)
        lag = min(max(gap.until - max(heard, default=inf), 0), _MOST_LAG)  # of the radios behind the air
        since = min(gap.since - _REPORT_DELAY - lag, before.held.began if before else inf)
        since = since if since > -inf else gap.until - _BEFORE_FIRST
        until = min(gap.until - lag, after.held.began + _REPORT_DELAY if after else inf)
        window = min(since, gap.since), gap.until
        self._seek(connection, numbers, window, (since, until), now, is_guess=gap.since == -inf)

    def seek_overdue(self, overdue: Overdue, now: float) -> None:
        """Look for a packet at the time when a steady sender should have sent it."""
        window = overdue.earliest - _LONGEST_DELAY, overdue.latest
        self._seek(overdue.connection, overdue.numbers, window, window, now, is_guess=False)

    def suspect(self, since: float, until: float, now: float) -> None:
        """Look for packets in a stretch of time, for as long as no frame has come whole since it began.

        This finds the last packet before a pause, whose loss leaves no gap. Once a later packet has come,
        the sequence numbers show whether any is missing.
        """
        is_lone_frame = since == until

        def unnamed_headers() -> list[Header] | None:
            """A lone frame is most likely a copy of a packet that was named at the same time."""
            newest = islice(reversed(self._named.values()), TWIN_PACKETS)
            is_named = is_lone_frame and any(abs(one.held.began - since) < _BLIND_REACH for one in newest)
            return [] if is_named else None

        def is_wanted() -> bool:
            return self._last_whole() < since - _BLIND_REACH * is_lone_frame

        window, searched = (since - NEAR, until + NEAR), (since - _BLIND_REACH, until + _BLIND_REACH)
        self._open(UnnamedPackets(window, is_wanted, unnamed_headers, self._shared, now, searched))

    def suspect_if_weak(self, noted: NotedFrame, now: float) -> None:
        """A frame of which not even the address can be read may be all that a weak link shows of a packet."""
        shared, place = self._shared, noted.note.reception.place
        if not (now - self._last_whole() > _WEAK_AFTER and place and shared.locator.radios):
            return

        def is_wanted() -> bool:
            is_silent = self._last_whole() < noted.time
            return is_silent and not shared.locator.is_claimed(noted.source, place.position)

        if noted.note.may_be_for(shared.guesser.addresses.values()) and self._take_blind_search(now):
            window = noted.time - _BLIND_REACH, noted.time + _BLIND_REACH
            self._open(UnnamedPackets(window, is_wanted, lambda: None, shared, now, window, collisions=False))

    def _take_blind_search(self, now: float) -> bool:
        earned = (now - self._blind_at) * BLIND_SEARCHES_A_SECOND
        self._blind_searches, self._blind_at = min(self._blind_searches + earned, BLIND_SEARCHES), now
        if is_left := self._blind_searches >= 1:
            self._blind_searches -= 1
        return is_left

    def _seek(
        self,
        connection: Connection,
        numbers: range,
        window: tuple[float, float],
        searched: tuple[float, float],
        now: float,
        is_guess: bool,
    ) -> None:
        """Look for the packets with these sequence numbers. `UnnamedPackets` explains the rest."""
        lacks = connection.session.lacks

        def unnamed_headers() -> list[Header] | None:
            missing = (_header(connection, one) for one in numbers if lacks(one, 1))
            headers = list(islice((one for one in missing if one not in self._named), MAX_EXPECTED + 1))
            return headers if len(headers) <= MAX_EXPECTED else None

        are_missing, shared = partial(lacks, numbers.start, numbers.stop - numbers.start), self._shared
        hold = shared.hold_after_gap
        self._open(
            UnnamedPackets(
                window, are_missing, unnamed_headers, shared, now, searched, hold=hold, is_guess=is_guess
            )
        )

    def _open(self, job: Job[Any]) -> None:
        if len(self._scheduler) < MAX_JOBS:
            self._scheduler.schedule(job)


def _header(connection: Connection, sequence: int) -> Header:
    return Header(connection.inbound_flow, sequence & VCS_MASK)
