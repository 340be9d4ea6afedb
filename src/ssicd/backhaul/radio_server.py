"""A remote radio's side: it announces damaged frames, keeps them, and works on them only when asked to."""

from collections import Counter, OrderedDict
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.combining.descrambling import Method
from ssicd.aggregate.combining.pilots import HeaderGuesser
from ssicd.aggregate.combining.transmission import Source
from ssicd.aggregate.events import Separated
from ssicd.aggregate.naming.notes import Note, take_notes
from ssicd.aggregate.scheduling.scheduler import Scheduler
from ssicd.aggregate.scheduling.separation import MAX_SPANS, RemoteSpan, Separator
from ssicd.aggregate.searching.order import steps_for
from ssicd.aggregate.searching.pursuit import Pursuit
from ssicd.aggregate.searching.searcher import Searcher
from ssicd.aggregate.searching.sightings import log_whole
from ssicd.aggregate.searching.want import Want
from ssicd.aggregate.settings import NEAR, Cost, Settings
from ssicd.backhaul import soft
from ssicd.backhaul.messages import (
    Announce,
    Consult,
    Decoded,
    Fetch,
    FromRadio,
    Hard,
    Search,
    Separate,
    Subscribe,
    ToRadio,
)
from ssicd.backhaul.party import ExchangeParty
from ssicd.backhaul.searching import SEARCH_SECONDS, SearchJob
from ssicd.backhaul.subscribers import Subscribers
from ssicd.fec.crc import CRC_BYTES
from ssicd.vc.frame import MAX_PAYLOAD, OVERHEAD, is_intact
from ssicd.vc.header import Header
from ssicd.wifi.interference.zigzag.resolver import KEEP_SECONDS as COLLISION_SECONDS
from ssicd.wifi.phy.collision import Collision
from ssicd.wifi.phy.frames import Frame, SoftFrame

KEEP_SECONDS = 10.0
MAX_BYTES = 64 << 20
"""The cap on the memory of the damaged frames that are kept. The oldest go first."""
MAX_DAMAGED_MPDU = 16 << 10
"""The longest damaged MPDU that is announced, in bytes.

It exceeds the longest VC frame and A-MSDU. The LLRs of a longer one might not fit into a message.
"""
MAX_JOBS = 4096
"""The number of open jobs from which searches are dropped, and counted as `overload`."""

_PARTY_BYTES = 96  # memory for each byte of a copy, once it takes part in an exchange
_RECENT_COPIES = 256  # among which a search looks first
_RETRY_SECONDS = 0.05  # how far apart the collisions of a frame's retransmissions are assumed to lie


class Outgoing(NamedTuple):
    """A message for the owner to send, with the identity of the aggregator that it is for."""

    aggregator: bytes
    message: FromRadio


@dataclass
class _Kept:
    """A damaged frame that has been announced, and the bytes of memory that it is counted as."""

    copy: Copy
    time: float
    size: int
    party: ExchangeParty | None = None

    def answer(self, request: Fetch | Consult) -> FromRadio:
        transmission = self.copy.transmission
        if isinstance(request, Fetch) and transmission.load():
            if not transmission.readings:
                self.copy.remove_dsss()
                self.copy.patch = None
            return soft.to_message(request.number, self.copy.frame)
        if isinstance(request, Consult) and self.copy.header and transmission.load():
            self.party = self.party or ExchangeParty(self.copy)
            return self.party.consult(request)
        return Decoded(request.number, b"")


class RadioServer:
    """Serves the frames that one radio hears to the aggregators that subscribe to it.

    The owner adds frames and collisions, passes requests to `read`, calls `step` when the scheduler has
    work, and sends the messages that these calls return. Times are in seconds.
    """

    def __init__(self, first_number: int, radio: Source | None = None, collisions: bool = True) -> None:
        """Frames are numbered on from `first_number`. A random one avoids mix-ups after a restart.

        `radio` is the source whose history is searched on request; with `collisions`, under other frames too.
        """
        self._radio = radio
        self._steps = steps_for(Settings(collisions=collisions))
        self._searcher = Searcher(HeaderGuesser({}))
        self._searcher.follow([radio] if radio else [])
        self._named: OrderedDict[Header, Copy] = OrderedDict()  # the recent copies, also those found
        self.counts: Counter[str] = Counter()
        self.size = 0
        self.scheduler: Scheduler[Any] = Scheduler()
        self.separator = Separator(self.scheduler)
        self._number = first_number
        self._kept: OrderedDict[int, _Kept] = OrderedDict()
        self._subscribers = Subscribers(self.counts)
        self._spans: OrderedDict[tuple[bytes, int], RemoteSpan] = OrderedDict()

    def step(self, now: float, ceiling: float = inf) -> list[Outgoing]:
        """Do about a millisecond of the most urgent work. Work whose Cost is above `ceiling` is shed."""
        outgoing: list[Outgoing] = []
        for event in self.scheduler.step(now, ceiling):
            if isinstance(event, Separated):
                outgoing += self.add_frame(event.frame, event.source, now)
            else:
                outgoing.append(Outgoing(*event))
        return outgoing

    def read(self, aggregator: bytes, request: ToRadio, now: float) -> list[Outgoing]:
        """Take a request from an aggregator. What needs a look into the samples is answered by `step`."""
        self._expire(now)
        if isinstance(request, Subscribe):
            self._subscribers.add(aggregator, request, now)
        elif isinstance(request, Separate):
            self._separate(aggregator, request, now)
        elif isinstance(request, Search):
            self._search(aggregator, request, now)
        elif kept := self._kept.get(request.number):
            return [Outgoing(aggregator, kept.answer(request))]
        else:
            self.counts["asked_too_late"] += 1
            return [Outgoing(aggregator, Decoded(request.number, b""))]
        return []

    def add_frame(self, frame: Frame, source: Source, now: float) -> list[Outgoing]:
        """Forward a good frame, or announce a damaged one that brings its own soft bits."""
        if isinstance(frame, SoftFrame):
            return self.add_notes(
                take_notes(frame, Method.SRSX), source, now, None if frame.reception.place else frame
            )
        log_whole(source.history, frame)
        hard = Hard(frame.reception, False, frame.mpdu)
        return [Outgoing(aggregator, hard) for aggregator in self._subscribers.concerned_by(frame.mpdu, now)]

    def add_notes(
        self, notes: list[Note], source: Source, now: float, frame: SoftFrame | None = None
    ) -> list[Outgoing]:
        """Keep and announce a damaged frame, given the notes that `take_notes` has made of it.

        Unless `frame` is given, its samples are in the source's history.
        """
        subscriptions, outgoing = self._subscribers.current(now), []
        if not subscriptions:
            self.counts["no_aggregator"] += 1
        elif notes and notes[-1].end + CRC_BYTES > MAX_DAMAGED_MPDU:
            self.counts["too_long"] += 1
            return []
        for note, copy in zip(notes, self._searcher.copies_of(notes, source, now, frame), strict=False):
            self._remember(copy)
            # An address may be damaged too, so a VC frame that seems to be nobody's goes to all.
            concerned = [one for one, own in subscriptions.items() if note.may_be_for(own.addresses)]
            if (concerned := concerned or list(subscriptions) * bool(note.header)) and (
                announce := self._keep(copy, now)
            ):
                outgoing += [Outgoing(aggregator, announce) for aggregator in concerned]
        return outgoing

    def add_collision(self, collision: Collision, source: Source, end: float, now: float) -> None:
        """Remember a collision, and decode it unasked if some aggregator sends no `Separate` requests.

        It counts as lasting until now, because aggregators know frames by when they were announced.
        """
        self.separator.note(collision, source, end, now, linger=now - end)
        if not all(one.directs_separation for one in self._subscribers.current(now).values()):
            self.separator.follow(RemoteSpan((now - _RETRY_SECONDS, now), now, now + COLLISION_SECONDS))

    def _search(self, aggregator: bytes, request: Search, now: float) -> None:
        if len(self.scheduler) >= MAX_JOBS:
            self.counts["overload"] += 1
        elif self._radio:
            self.counts["searches"] += 1
            self._searcher.guesser.addresses = {self._radio.nic: request.address}
            since, until = now + request.since, now + request.until
            rates = [request.rate] if request.rate else []
            want = Want([request.header], since, until, until - NEAR, request.length, rates)
            pursuit = Pursuit(self._searcher, want, is_intact)
            steps = [step for step in self._steps if request.is_thorough or step.cost <= Cost.DECODING]
            known = self._named.get(request.header)
            self.scheduler.schedule(SearchJob(aggregator, pursuit, steps, known, self._remember, now))

    def _remember(self, copy: Copy) -> None:
        """Keep a copy or a hole for the searches to come."""
        copy.patch = None  # which is large, and seldom needed again
        if copy.header:
            self._named[copy.header] = copy
        elif self._radio and copy.transmission.reception.aggregated:  # a sweep finds the others
            self._searcher.store.add_hole(copy)

    def _separate(self, aggregator: bytes, request: Separate, now: float) -> None:
        if earlier := self._spans.pop((aggregator, request.number), None):
            self.separator.abandon(earlier)
        if request.deadline > 0:
            window = now + request.since, now + request.until
            span = self._spans[aggregator, request.number] = RemoteSpan(window, now, now + request.deadline)
            self.separator.follow(span)
        if len(self._spans) > MAX_SPANS:
            self._spans.popitem(last=False)

    def _keep(self, copy: Copy, now: float) -> Announce | None:
        """Store and number a damaged frame, and return its announcement; None if its samples are gone.

        They are copied out of the history now, as a request may take seconds to cross a slow link.
        """
        if not copy.transmission.keep():
            self.counts["overload"] += 1
            return None
        length = min(copy.length, OVERHEAD + MAX_PAYLOAD)
        self._number = self._number % 0xFFFFFFFF + 1  # 0 marks a frame that is sent unasked
        self._kept[self._number] = kept = _Kept(copy, now, copy.transmission.size + _PARTY_BYTES * length)
        self.size += kept.size
        self._expire(now)
        return Announce(self._number, copy.transmission.reception, length, copy.header)

    def _expire(self, now: float) -> None:
        while self._kept and (
            self.size > MAX_BYTES or now - next(iter(self._kept.values())).time > KEEP_SECONDS
        ):
            self.size -= self._kept.popitem(last=False)[1].size
        self._searcher.store.expire(now - SEARCH_SECONDS)
        while len(self._named) > _RECENT_COPIES or (
            self._named and next(iter(self._named.values())).transmission.time < now - SEARCH_SECONDS
        ):
            self._named.popitem(last=False)
