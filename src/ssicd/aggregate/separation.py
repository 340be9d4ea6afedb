"""Takes apart the collisions that may lie over a missing packet, and leaves all others alone."""

from collections import Counter, deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from math import inf, log2
from typing import Any, NamedTuple, Protocol

from ssicd.aggregate.events import Separated
from ssicd.aggregate.scheduler import Job, Scheduler, Stage
from ssicd.aggregate.store import Source
from ssicd.wifi.interference.zigzag.resolver import KEEP_SECONDS, MAX_COLLISIONS, Overlap, Resolver, Step
from ssicd.wifi.phy.collision_watch import Collision
from ssicd.wifi.phy.ofdm import SAMPLE_RATE

MAX_NOTED = 512
"""Collisions that are remembered in case a packet turns out to be missing."""
MAX_NOTED_SAMPLES = 1 << 22
"""Of those among them that have been worked on, or that bring their own samples."""
MAX_SPANS = 256

_FIRST_LOOK = 0.004  # nominal seconds of work at the first stage; each later stage has twice as many


class MissingSpan(Protocol):
    """A reason to look into a stretch of time: a packet that is missing from it."""

    @property
    def opened(self) -> float: ...

    @property
    def deadline(self) -> float: ...

    @property
    def window(self) -> tuple[float, float]:
        """When a copy of the packet may have been on the air."""

    def is_wanted(self, now: float) -> bool: ...

    def doubt(self, source: Source, start: float, end: float) -> int:
        """By how many stages to put off a collision in the window, as it is less likely to help."""


class RemoteSpan(NamedTuple):
    """A span that someone else judges, and takes back if it is no longer wanted."""

    window: tuple[float, float]
    opened: float
    deadline: float

    def is_wanted(self, now: float) -> bool:
        return now < self.deadline

    def doubt(self, source: Source, start: float, end: float) -> int:
        return 0


@dataclass(eq=False)
class _NotedCollision:
    collision: Collision
    source: Source
    start: float
    end: float
    job: "_Separation | None" = None
    spans: set[MissingSpan] = field(default_factory=set)


class _Separation(Job[Separated]):
    """The work on one collision. The longer it has taken, the later its stage."""

    def __init__(
        self,
        noted: _NotedCollision,
        collision: Collision,
        resolver: Resolver,
        jobs: dict[Overlap, "_Separation"],
    ) -> None:
        """`collision` has its samples. `jobs` tells whose each of the resolver's overlaps is."""
        self.spans = noted.spans
        self.deadline = -inf
        self._noted = noted
        self._collision = collision
        self._resolver = resolver
        self._jobs = jobs
        self._overlap: Overlap | None = None
        self._steps: Iterator[Step] | None = None
        self._doubt = inf
        self._work = self._allowance = 0.0

    def follow(self, span: MissingSpan, has_company: bool) -> None:
        """Work for this span too. With `has_company`, it links this collision to one not yet tried."""
        noted = self._noted
        self.deadline = max(self.deadline, span.deadline)
        self._doubt = min(self._doubt, span.doubt(noted.source, noted.start, noted.end))
        self._allowance += span.deadline - span.opened  # which bounds the work where time stands still
        if self.stage is not None or self._overlap is None or has_company:
            self._set_stage()

    def is_wanted(self, now: float) -> bool:
        return any(span.is_wanted(now) for span in self.spans)

    def step(self, now: float) -> list[Separated]:
        if self._overlap is None:
            self._overlap = self._resolver.open(self._collision, self._noted.source, now)
            self._jobs[self._overlap] = self
        self._steps = self._steps or chain(
            self._resolver.sweeps(self._overlap, self._shares_a_span),
            self._resolver.second_attempt(self._overlap),
        )
        step = next(self._steps, None) if self._work < self._allowance else None
        if step is None:
            self.stage = self._steps = None
            return []
        self._work += step.work
        self._set_stage()
        for overlap in self._resolver.overlaps:
            if overlap.leader is self._overlap:
                self._pool_spans(self._jobs[overlap])
        since = min(span.opened for span in self.spans)
        return [Separated(_as_source(source), frame, since) for source, frame in step.frames]

    def shed(self) -> list[Separated]:
        self._resolver.counts["overload"] += 1
        return super().shed()

    def close(self, now: float) -> list[Separated]:
        if self._overlap:
            self._resolver.drop(self._overlap)
            del self._jobs[self._overlap]
        self._noted.job = None
        self.spans.clear()
        return []

    def _pool_spans(self, other: "_Separation") -> None:
        """Twins are worked on, and kept, for as long as either is wanted."""
        self.spans |= other.spans
        other.spans |= self.spans
        self.deadline = other.deadline = max(self.deadline, other.deadline)

    def _set_stage(self) -> None:
        self.stage = Stage.SEPARATE + int(self._doubt + log2(1 + self._work / _FIRST_LOOK))

    def _shares_a_span(self, overlap: Overlap) -> bool:
        return not self.spans.isdisjoint(self._jobs[overlap].spans)


def _as_source(source: Hashable) -> Source:
    assert isinstance(source, Source)
    return source


class Separator:
    """Remembers where the recent collisions are, and starts a job for each that a span points to."""

    def __init__(self, scheduler: Scheduler[Any]) -> None:
        self._scheduler = scheduler
        self._resolver = Resolver()
        self._noted: deque[_NotedCollision] = deque()
        self._noted_samples = 0
        self._spans: deque[MissingSpan] = deque(maxlen=MAX_SPANS)
        self._jobs: dict[Overlap, _Separation] = {}

    @property
    def counts(self) -> Counter[str]:
        return self._resolver.counts

    def note(self, collision: Collision, source: Source, end: float, now: float, linger: float = 0) -> None:
        """`end`: the time at which the collision ended. Spans still find it for `linger` seconds after."""
        noted = _NotedCollision(
            collision, source, end - (collision.end - collision.start) / SAMPLE_RATE, end + linger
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
        for span in self._spans:
            if _covers(span, noted) and span.is_wanted(now):
                self._assign(noted, span, has_company=False)

    def follow(self, span: MissingSpan) -> None:
        """Work on the collisions in its window, also those to come. Call it again if the window grows."""
        if span not in self._spans:
            self._spans.append(span)
        covered = [noted for noted in self._noted if _covers(span, noted)][-MAX_COLLISIONS:]
        begun = [set(noted.spans) for noted in covered if noted.job]
        for noted in covered:
            self._assign(noted, span, has_company=any(map(noted.spans.isdisjoint, begun)))

    def abandon(self, span: MissingSpan) -> None:
        if span in self._spans:
            self._spans.remove(span)
        for noted in self._noted:
            noted.spans.discard(span)

    def _assign(self, noted: _NotedCollision, span: MissingSpan, has_company: bool) -> None:
        if span in noted.spans:
            return
        if noted.job is None:
            collision, history = noted.collision, noted.source.history
            if collision.samples is None and history:
                samples = history.read(collision.position, collision.end - collision.start)
                noted.collision = collision = replace(collision, samples=samples)  # for later spans too
                self._noted_samples += _own_samples(collision)
            if collision.samples is None:
                return
            noted.job = _Separation(noted, collision, self._resolver, self._jobs)
        noted.spans.add(span)
        noted.job.follow(span, has_company)
        self._scheduler.schedule(noted.job)


def _covers(span: MissingSpan, noted: _NotedCollision) -> bool:
    since, until = span.window
    return since <= noted.end and noted.start <= until


def _own_samples(collision: Collision) -> int:
    return 0 if collision.samples is None else len(collision.samples)
