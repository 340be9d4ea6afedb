"""Decodes the collisions that may hide a missing packet, and leaves all others alone.

The signal processing is in `ssicd.wifi.interference.zigzag`. This module decides when it runs, and on what.
"""

from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import chain
from math import inf, log2
from typing import Any, NamedTuple, Protocol

from ssicd.aggregate.combining.transmission import Source, Transmission
from ssicd.aggregate.events import Separated
from ssicd.aggregate.scheduling.scheduler import Job, Scheduler
from ssicd.aggregate.settings import Cost
from ssicd.wifi.interference.zigzag.resolver import KEEP_SECONDS, MAX_COLLISIONS, Overlap, Progress, Resolver
from ssicd.wifi.phy.collision import Collision

MAX_NOTED = 512
"""The most collisions that are remembered in case a packet turns out to be missing."""
MAX_NOTED_SAMPLES = 1 << 22
"""The most samples that remembered collisions hold, having been worked on or brought their own."""
MAX_SPANS = 256

_FIRST_LOOK = 0.004  # nominal seconds of work at the first cost; each higher one has twice as many
# Once the wanted frame is out, the other needs little more. Its own loss may show only when it is too late.
_LAST_WORK = 0.02


class Prospect(IntEnum):
    """Whether a collision holds a missing packet. The first three put its work off by so many costs."""

    LIKELY = 0
    POSSIBLE = 1
    UNLIKELY = 3
    IF_SHARED = 99
    """Cancellation has got all that one packet can get from it, but the twins of two may untangle it."""
    RULED_OUT = 100


class MissingSpan(Protocol):
    """A stretch of time from which a packet is missing, and whose collisions are thus worth decoding."""

    @property
    def opened(self) -> float:
        """When the packet was first missed."""

    @property
    def deadline(self) -> float:
        """When the packet will be given up."""

    @property
    def window(self) -> tuple[float, float]:
        """When a copy of the packet may have been on the air."""

    def is_wanted(self, now: float) -> bool: ...

    def prospect(self, collision: "NotedCollision") -> Prospect: ...


class RemoteSpan(NamedTuple):
    """A `MissingSpan` at a remote radio. Only the aggregator knows whether the packet is still missing.

    So it is wanted until its deadline, or until the aggregator withdraws it.
    """

    window: tuple[float, float]
    opened: float
    deadline: float

    def is_wanted(self, now: float) -> bool:
        return now < self.deadline

    def prospect(self, collision: "NotedCollision") -> Prospect:
        return Prospect.LIKELY


@dataclass(eq=False)
class NotedCollision:
    """A remembered collision, with its times in seconds and the spans that it may serve."""

    collision: Collision
    source: Source
    start: float
    end: float
    job: "_Separation | None" = None
    spans: set[MissingSpan] = field(default_factory=set)

    def holds(self, transmission: Transmission) -> bool:
        """Whether a transmission of the same source begins within it."""
        if place := transmission.reception.place:
            return 0 <= place.position - self.collision.position <= self.collision.end - self.collision.start
        return self.start <= transmission.time <= self.end


class _Separation(Job[Separated]):
    """The job that decodes one collision. The longer it has taken, the higher its cost."""

    def __init__(
        self,
        noted: NotedCollision,
        load: Callable[[NotedCollision], bool],
        resolver: Resolver,
        jobs: dict[Overlap, "_Separation"],
    ) -> None:
        """`load` gets the samples, if it can. `jobs` maps each of the resolver's overlaps to its job."""
        self.spans = noted.spans
        self.deadline = -inf
        self._noted = noted
        self._load = load
        self._resolver = resolver
        self._jobs = jobs
        self._overlap: Overlap | None = None
        self._steps: Iterator[Progress] | None = None
        self._prospect = Prospect.RULED_OUT
        self._claimant: MissingSpan | None = None  # the last span whose prospect is IF_SHARED
        self._work = self._allowance = 0.0
        self._last_work = _LAST_WORK

    def follow(self, span: MissingSpan, prospect: Prospect, has_company: bool) -> None:
        """Work for this span too, as far as its `prospect` of this collision allows.

        `has_company` says that the span links this collision to one that it has not been tried with. That
        is a reason to resume a job that had finished.
        """
        self.deadline = max(self.deadline, span.deadline)
        if prospect is Prospect.IF_SHARED:
            is_shared = self._claimant and self._claimant.is_wanted(span.opened)
            prospect = Prospect.LIKELY if is_shared else Prospect.RULED_OUT
            self._claimant = span
        if prospect is Prospect.RULED_OUT:
            return
        self._prospect = min(self._prospect, prospect)
        self._allowance += span.deadline - span.opened  # bounds the work even in simulated time
        if self.cost is not None or self._overlap is None or has_company:
            self._set_cost()

    def is_wanted(self, now: float) -> bool:
        return self._is_asked_for(now) or (self._last_work > 0 and self._has_loose_twins)

    def _is_asked_for(self, now: float) -> bool:
        return any(span.is_wanted(now) for span in self.spans)

    @property
    def _has_loose_twins(self) -> bool:
        """Whether the sweeps go on, for a frame that came twice and so may be another sender's packet."""
        own = self._overlap
        led = (overlap for overlap in self._resolver.overlaps if own in (overlap, overlap.leader))
        return bool(self._steps) and any(frame.twins for overlap in led for frame in overlap.unfinished)

    def step(self, now: float) -> list[Separated]:
        if self._overlap is None:
            if not self._load(self._noted):  # only now, as a busy machine sheds most of these jobs
                return self.shed()
            self._overlap = self._resolver.open(self._noted.collision, self._noted.source, now)
            self._jobs[self._overlap] = self
        self._steps = self._steps or chain(
            self._resolver.sweeps(self._overlap, self._shares_a_span),
            self._resolver.second_attempt(self._overlap),
        )
        step = next(self._steps, None) if self._work < self._allowance else None
        if step is None:
            self.cost = self._steps = None
            return []
        self._work += step.work
        self._last_work -= step.work * (not self._is_asked_for(now))
        self._set_cost()
        for overlap in self._resolver.overlaps:
            if overlap.leader is self._overlap:
                self._pool_spans(self._jobs[overlap])
        since = min((span.opened for span in self.spans), default=now)
        return [Separated(_as_source(source), frame, since) for source, frame in step.frames]

    def shed(self) -> list[Separated]:
        self._resolver.counts["overload"] += 1
        self._last_work = 0
        return super().shed()

    def close(self, now: float) -> list[Separated]:
        if self._overlap:
            self._resolver.drop(self._overlap)
            del self._jobs[self._overlap]
        self._noted.job = self._steps = None
        self.spans.clear()
        return []

    def _pool_spans(self, other: "_Separation") -> None:
        """Share the spans of two collisions with twin frames, so both are kept while either is wanted."""
        self.spans |= other.spans
        other.spans |= self.spans
        self.deadline = other.deadline = max(self.deadline, other.deadline)

    def _set_cost(self) -> None:
        self.cost = Cost.SEPARATING + int(self._prospect + log2(1 + self._work / _FIRST_LOOK))

    def _shares_a_span(self, overlap: Overlap) -> bool:
        return not self.spans.isdisjoint(self._jobs[overlap].spans)


def _as_source(source: Hashable) -> Source:
    assert isinstance(source, Source)
    return source


class Separator:
    """Remembers the recent collisions, and starts a job for each that lies in a `MissingSpan`."""

    def __init__(self, scheduler: Scheduler[Any]) -> None:
        self._scheduler = scheduler
        self._resolver = Resolver()
        self._noted: deque[NotedCollision] = deque()
        self._noted_samples = 0
        self._spans: deque[MissingSpan] = deque(maxlen=MAX_SPANS)
        self._followed_until = -inf  # no span's window ends later
        self._jobs: dict[Overlap, _Separation] = {}

    @property
    def counts(self) -> Counter[str]:
        return self._resolver.counts

    def note(self, collision: Collision, source: Source, end: float, now: float, linger: float = 0) -> None:
        """Remember a collision that ended at the time `end`. For spans, it lasts `linger` seconds longer."""
        noted = NotedCollision(
            collision, source, end - (collision.end - collision.start) / source.sample_rate, end + linger
        )
        self._noted.append(noted)
        self._noted_samples += _own_samples(collision)
        while self._noted and (
            len(self._noted) > MAX_NOTED
            or self._noted_samples > MAX_NOTED_SAMPLES
            or now - self._noted[0].end > KEEP_SECONDS
        ):
            self._noted_samples -= _own_samples(self._noted.popleft().collision)
        while self._spans and self._spans[0].deadline <= now:
            self._spans.popleft()
        for span in self._spans if noted.start <= self._followed_until else ():
            since, until = span.window
            if since <= noted.end and noted.start <= until and span.is_wanted(now):
                self._assign(noted, span, has_company=False)

    def follow(self, span: MissingSpan) -> None:
        """Work on the collisions in the span's window, also later ones. Call it again if that grows."""
        if span not in self._spans:
            self._spans.append(span)
        since, until = span.window
        self._followed_until = max(self._followed_until, until)
        covered = [one for one in self._noted if since <= one.end and one.start <= until][-MAX_COLLISIONS:]
        begun = [set(noted.spans) for noted in covered if noted.job]
        for noted in covered:
            self._assign(noted, span, has_company=any(map(noted.spans.isdisjoint, begun)))

    def abandon(self, span: MissingSpan) -> None:
        """Stop working for this span."""
        if span in self._spans:
            self._spans.remove(span)
        for noted in self._noted:
            noted.spans.discard(span)

    def _assign(self, noted: NotedCollision, span: MissingSpan, has_company: bool) -> None:
        """Have the collision decoded for this span."""
        if span in noted.spans:
            return
        prospect = span.prospect(noted)
        noted.spans.add(span)
        if noted.job or prospect is not Prospect.RULED_OUT:
            noted.job = noted.job or _Separation(noted, self._load, self._resolver, self._jobs)
            noted.job.follow(span, prospect, has_company)
            self._scheduler.schedule(noted.job)

    def _load(self, noted: NotedCollision) -> bool:
        """Copy a collision's samples out of the history, for later spans too. False if they are gone."""
        collision, history = noted.collision, noted.source.history
        if collision.samples is None and history:
            noted.collision = history.load(collision)
            self._noted_samples += _own_samples(noted.collision) * (noted in self._noted)
        return noted.collision.samples is not None


def _own_samples(collision: Collision) -> int:
    return 0 if collision.samples is None else len(collision.samples)
