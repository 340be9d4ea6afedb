"""The aggregator's side: it asks remote radios for soft bits, only for missing packets and only as needed."""

from collections.abc import Sequence
from math import inf
from typing import Any

from ssicd.aggregate.events import CopySeen
from ssicd.aggregate.missing import MissingPacket
from ssicd.aggregate.notes import Note
from ssicd.aggregate.recovery import Recovery
from ssicd.aggregate.scheduler import Job, Stage
from ssicd.aggregate.separation import MissingSpan
from ssicd.aggregate.settings import NEAR, Mode
from ssicd.aggregate.shared import OutOfCopies
from ssicd.aggregate.store import NotedFrame
from ssicd.backhaul import messages, soft
from ssicd.backhaul.exchange import Scheme
from ssicd.backhaul.fetching import FetchJob, FetchState, Offer, Remote, Request
from ssicd.backhaul.messages import (
    Announce,
    Answer,
    BadMessageError,
    Decoded,
    Found,
    Hard,
    Search,
    Separate,
    Soft,
)
from ssicd.fec.crc import CRC_BYTES
from ssicd.wifi.phy.frames import DoubtfulFrame

MAX_OFFERS = 2048
"""The most announcements of one radio that may be open at a time."""

_RECHECK_SECONDS = 0.01  # between checks on whether remote radios must still work on collisions


class Collector:
    """Extends a `Recovery` to the copies that remote radios hold.

    Its jobs share the recovery's scheduler. The owner calls this `step` in place of `Recovery.step`, and
    sends the `Request`s among the events.
    """

    def __init__(self, recovery: Recovery, scheme: Scheme | None) -> None:
        self.recovery = recovery
        self.radios: Sequence[Remote] = ()
        """The remote radios. The owner may replace them at any time."""
        self._state = FetchState(recovery.settings, scheme)
        self._searches: dict[MissingSpan, _FarSearch] = {}
        self._search_number = 0

    def step(self, now: float, ceiling: float = inf) -> list[Any]:
        events = self.recovery.step(now, ceiling)
        for event in [event for event in events if isinstance(event, OutOfCopies) and self.radios]:
            events += self._pass_on(event, now)
        return events

    def read(self, radio: Remote, data: bytes, now: float) -> list[Any]:
        """Take a radio's message about a damaged frame, and return the events that it causes."""
        try:
            match message := messages.unpack(data):
                case Announce():
                    return self._note(radio, message, now)
                case Hard(reception, _, mpdu):
                    frame = DoubtfulFrame(mpdu, reception, damaged=True)
                    return self.recovery.add_frame(frame, radio.source, now, now)
                case Found():
                    return self._take_found(radio, message, now)
                case Soft() | Answer() | Decoded():
                    return self._hear(radio, message, now)
        except BadMessageError as reason:
            radio.counts[str(reason)] += 1
        return []

    def _note(self, radio: Remote, announce: Announce, now: float) -> list[Any]:
        """Offer an announced copy to its packet's `FetchJob`, which is made if there is none."""
        radio.counts["announced"] += 1
        header, recovery = announce.header, self.recovery
        if header is None:
            self._state.unnamed.append((now, radio, announce))
            return []
        if radio.offers >= MAX_OFFERS:
            radio.counts["too_many_offers"] += 1
            return []
        if packet := recovery.notice(header, announce.length, radio.source, now):
            fetching = self._state.jobs.get(packet) or FetchJob(packet, self._state)
            self._state.jobs[packet] = fetching
            fetching.offer(radio, announce)
            recovery.scheduler.schedule(fetching)
        if connection := recovery.delivery.by_flow.get(header.flow):
            return [CopySeen(connection, header.vcs, announce.length, radio.nic, announce.reception, None)]
        return []

    def _hear(self, radio: Remote, message: Soft | Answer | Decoded, now: float) -> list[Any]:
        """Take a radio's reply, or soft bits that it has sent unasked."""
        offer, events = Offer(radio, message.number), list[Any]()
        if isinstance(message, Soft):
            radio.counts["soft"] += 1
            events += self.recovery.add_frame(soft.from_message(message), radio.source, now, now)
        if fetching := self._state.awaited.get(offer):
            events += fetching.take(offer, message, now)
            self.recovery.scheduler.schedule(fetching)
            if fetching.is_waiting and isinstance(message, Soft):
                fetching.packet.ready_at = now + self.recovery.settings.hold  # wait for the other copies
                self.recovery.scheduler.schedule(fetching.packet)
        return events

    def _take_found(self, radio: Remote, found: Found, now: float) -> list[Any]:
        radio.counts["found"] += 1
        frame = soft.from_message(found.soft)
        note = Note(
            frame.reception,
            frame.offset,
            found.start,
            len(frame.mpdu) - CRC_BYTES,
            found.header,
            found.seed,
            (),
        )
        return self.recovery.add_found(NotedFrame(note, radio.source, now, frame, supersedes=True), now)

    def _pass_on(self, event: OutOfCopies, now: float) -> list[Request]:
        """Have the remote radios look into their samples, unless they still have copies to give.

        A found copy comes with all its channel LLRs, so none is asked for where the backhaul is to be spared.
        """
        span, lag = event.span, self._state.round_trip + NEAR
        fetching = self._state.jobs.get(span) if isinstance(span, MissingPacket) else None
        if span in self._searches or (fetching and fetching.stage is not None):
            return []
        self._search_number = self._search_number % 0xFFFFFFFF + 1
        self._searches[span] = _FarSearch(span, self._search_number, lag, self._searches)
        self.recovery.scheduler.schedule(self._searches[span])
        if self._state.scheme or self.recovery.settings.mode is not Mode.JOINT:
            return []
        (since, until), addresses = span.window, self.recovery.guesser.addresses
        return [
            Request(radio, Search(since - lag - now, until - now, *sought, addresses[radio.nic]))
            for radio in self.radios
            for sought in event.sought
            if radio.nic in addresses
        ]


class _FarSearch(Job[Request]):
    """The job that asks all remote radios to decode the collisions of a span, and tells them when to stop."""

    def __init__(
        self, span: MissingSpan, number: int, lag: float, searches: "dict[MissingSpan, _FarSearch]"
    ) -> None:
        """`lag` is the seconds by which the round trip may shift the span's window, as a radio sees it."""
        self.deadline = span.deadline
        self.stage = Stage.REFINE  # the work is the radios', so it is not shed with collisions here
        self._span = span
        self._number = number
        self._lag = lag
        self._searches = searches
        self._asked: tuple[float, float] | None = None  # the window, which a retransmission widens

    def is_wanted(self, now: float) -> bool:
        return self._span.is_wanted(now)

    def step(self, now: float) -> list[Request]:
        self.stage, self.ready_at = Stage.ADD, now + _RECHECK_SECONDS
        if self._asked == self._span.window:
            return []
        self._asked = since, until = self._span.window
        return [
            Request(None, Separate(self._number, since - self._lag - now, until - now, self.deadline - now))
        ]

    def close(self, now: float) -> list[Request]:
        del self._searches[self._span]
        return [Request(None, Separate(self._number, 0, 0, 0))] * bool(self._asked and now < self.deadline)
