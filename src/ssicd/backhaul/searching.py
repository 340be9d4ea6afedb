"""A remote radio's job that searches its samples for a packet that an aggregator misses."""

from collections.abc import Iterator

from ssicd.aggregate.locating import Locator
from ssicd.aggregate.scheduler import Job, Stage
from ssicd.aggregate.store import Source
from ssicd.aggregate.sweep import Depth
from ssicd.backhaul import soft
from ssicd.backhaul.messages import Found, Search
from ssicd.wifi.phy.frames import SoftFrame
from ssicd.wifi.phy.plan import plan_of

MAX_SECONDS = 0.02
"""The most that one request searches, before the end of its window."""
DEADLINE = 0.2
"""Seconds after which a request is given up, as the samples are then gone."""


class SearchJob(Job[tuple[bytes, Found]]):
    """Answers one `Search`, if it finds the copy. Its event names the aggregator that has asked."""

    def __init__(
        self,
        aggregator: bytes,
        request: Search,
        source: Source,
        locator: Locator,
        collisions: bool,
        now: float,
    ) -> None:
        self.deadline = now + DEADLINE
        self.stage = Stage.FIND
        self._aggregator = aggregator
        self._request = request
        self._source = source
        self._locator = locator
        self._collisions = collisions
        self._window = now + max(request.since, request.until - MAX_SECONDS), now + request.until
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

    def _look(self) -> Iterator[Stage | float | Found]:
        request, locator = self._request, self._locator
        likely = [plan] if request.rate and (plan := plan_of(request.rate, request.length)) else []
        for depth in [Depth.GLANCE, Depth.FULL] + [Depth.DIG] * self._collisions:
            for candidate in (yield from locator.candidates(self._source, *self._window, depth)):
                found = locator.identify(candidate, [request.header], likely, request.length or None)
                if found and (read := locator.read(found, clean=True, cancel=self._collisions)):
                    frame = read[0].frame
                    assert isinstance(frame, SoftFrame)
                    yield Found(request.header, found.start, found.seed, soft.to_message(0, frame))
            yield Stage.REFINE if depth is Depth.GLANCE else Stage.SEPARATE
