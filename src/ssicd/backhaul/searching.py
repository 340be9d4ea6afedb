"""A remote radio's job that searches its samples for a packet that an aggregator misses."""

from collections.abc import Iterator, Sequence

from ssicd.aggregate.locating import Locator
from ssicd.aggregate.pilots import LLC
from ssicd.aggregate.scheduler import BREAK, Job, Stage
from ssicd.aggregate.store import SAME_START, NotedFrame, Source
from ssicd.aggregate.sweep import Depth, slices
from ssicd.backhaul import soft
from ssicd.backhaul.messages import Found, Search
from ssicd.wifi.mac.framing import BODY_OFFSETS
from ssicd.wifi.phy.frames import SoftFrame
from ssicd.wifi.phy.plan import plan_of

MAX_SECONDS = 0.02
"""The most that one request searches, before the end of its window."""
DEADLINE = 0.2
"""Seconds after which a request is given up, as the samples are then gone."""

_AROUND_COPY = 0.0001  # seconds


class SearchJob(Job[tuple[bytes, Found]]):
    """Answers one `Search`, if it finds the copy. Its event names the aggregator that has asked."""

    def __init__(
        self,
        aggregator: bytes,
        request: Search,
        source: Source,
        locator: Locator,
        named: Sequence[NotedFrame],
        collisions: bool,
        now: float,
    ) -> None:
        """`named` are the radio's recent damaged frames that have a readable VC header."""
        self.deadline = now + DEADLINE
        self.stage = Stage.REFINE if request.is_thorough else Stage.FIND
        self._aggregator = aggregator
        self._request = request
        self._source = source
        self._locator = locator
        self._cancels = collisions and request.is_thorough
        self._others: list[int] = []  # the positions of frames that are known to hold other packets
        if own := [noted.air_time for noted in named if noted.plan and noted.note.header == request.header]:
            self._stretches = [(time - _AROUND_COPY, time + _AROUND_COPY) for time in own]
        else:
            since, until = now + max(request.since, request.until - MAX_SECONDS), now + request.until
            # The window allows for the worst delay on the backhaul, so its end is the likelier part.
            self._stretches = slices(since, until)[::-1]
            self._others = [place.position for noted in named if (place := noted.note.reception.place)]
        self._steps = self._look()

    def is_wanted(self, now: float) -> bool:
        return self.stage is not None

    def step(self, now: float) -> list[tuple[bytes, Found]]:
        self._locator.guesser.addresses = {self._source.nic: self._request.address}
        match next(self._steps, None):
            case Stage() as stage:
                self.stage = stage
                return []
            case float():
                return []
            case found:
                self.stage = None
                return [(self._aggregator, found)] if found else []

    def close(self, now: float) -> list[tuple[bytes, Found]]:
        self._steps = iter(())  # which refer back to this job, and hold samples
        return []

    def _look(self) -> Iterator[Stage | float | Found]:
        request = self._request
        for depth in [Depth.GLANCE] + [Depth.FULL] * request.is_thorough + [Depth.DIG] * self._cancels:
            if depth is Depth.DIG:
                yield Stage.SEPARATE
            for since, until in self._stretches:
                yield from self._search(since, until, depth)
                yield BREAK

    def _search(self, since: float, until: float, depth: Depth) -> Iterator[float | Found]:
        request, locator = self._request, self._locator
        likely = [plan] if request.rate and (plan := plan_of(request.rate, request.length)) else []
        duration = likely[0].duration if likely else 0
        for candidate in (yield from locator.candidates(self._source, since, until, depth, duration)):
            if any(abs(candidate.position - other) <= SAME_START for other in self._others):
                continue
            found = locator.identify(candidate, [request.header], likely, request.length or None)
            read = found and locator.read(found, request.is_thorough, self._cancels)
            for noted in read[0] if read else ():
                note, frame = noted.note, noted.frame
                assert isinstance(frame, SoftFrame) and note.seed is not None
                if note.header == request.header and note.start - len(LLC) in BODY_OFFSETS:
                    yield Found(request.header, note.start, note.seed, soft.to_message(0, frame))
