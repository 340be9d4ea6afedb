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
from ssicd.wifi.interference.zigzag.resolver import KEEP_SECONDS, MAX_COLLISIONS, Pile, Resolver, Step
from ssicd.wifi.phy.collision_watch import Collision
from ssicd.wifi.phy.ofdm import SAMPLE_RATE

MAX_NOTED = 512
"""Collisions that are remembered in case a packet turns out to be missing."""
MAX_NOTED_SAMPLES = 1 << 22
"""Of those among them that have been worked on, or that bring their own samples."""
MAX_LEADS = 256

_FIRST_LOOK = 0.004  # nominal seconds of work at the first stage; each later stage has twice as many


class Lead(Protocol):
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


class RemoteLead(NamedTuple):
    """A lead that someone else judges, and takes back if it is no longer wanted."""

    window: tuple[float, float]
    opened: float
    deadline: float

    def is_wanted(self, now: float) -> bool:
        return now < self.deadline

    def doubt(self, source: Source, start: float, end: float) -> int:
        return 0


@dataclass(eq=False)
class _Noted:
    collision: Collision
    source: Source
    start: float
    end: float
    job: "_Separation | None" = None
    leads: set[Lead] = field(default_factory=set)


class _Separation(Job[Separated]):
    """The work on one collision. The longer it has taken, the later its stage."""

    def __init__(
        self, noted: _Noted, collision: Collision, resolver: Resolver, jobs: dict[Pile, "_Separation"]
    ) -> None:
        """`collision` has its samples. `jobs` tells whose each of the resolver's piles is."""
        self.leads = noted.leads
        self.deadline = -inf
        self._noted = noted
        self._collision = collision
        self._resolver = resolver
        self._jobs = jobs
        self._pile: Pile | None = None
        self._steps: Iterator[Step] | None = None
        self._doubt = inf
        self._work = self._allowance = 0.0

    def follow(self, lead: Lead, has_company: bool) -> None:
        """Work for this lead too. With `has_company`, it links this collision to one not yet tried."""
        noted = self._noted
        self.deadline = max(self.deadline, lead.deadline)
        self._doubt = min(self._doubt, lead.doubt(noted.source, noted.start, noted.end))
        self._allowance += lead.deadline - lead.opened  # which bounds the work where time stands still
        if self.stage is not None or self._pile is None or has_company:
            self._set_stage()

    def is_wanted(self, now: float) -> bool:
        return any(lead.is_wanted(now) for lead in self.leads)

    def step(self, now: float) -> list[Separated]:
        if self._pile is None:
            self._pile = self._resolver.open(self._collision, self._noted.source, now)
            self._jobs[self._pile] = self
        self._steps = self._steps or chain(
            self._resolver.sweeps(self._pile, self._shares_a_lead), self._resolver.second_attempt(self._pile)
        )
        step = next(self._steps, None) if self._work < self._allowance else None
        if step is None:
            self.stage = self._steps = None
            return []
        self._work += step.work
        self._set_stage()
        for pile in self._resolver.piles:
            if pile.leader is self._pile:
                self._pool_leads(self._jobs[pile])
        since = min(lead.opened for lead in self.leads)
        return [Separated(_as_source(source), frame, since) for source, frame in step.frames]

    def shed(self) -> list[Separated]:
        self._resolver.counts["overload"] += 1
        return super().shed()

    def close(self, now: float) -> list[Separated]:
        if self._pile:
            self._resolver.drop(self._pile)
            del self._jobs[self._pile]
        self._noted.job = None
        self.leads.clear()
        return []

    def _pool_leads(self, other: "_Separation") -> None:
        """Twins are worked on, and kept, for as long as either is wanted."""
        self.leads |= other.leads
        other.leads |= self.leads
        self.deadline = other.deadline = max(self.deadline, other.deadline)

    def _set_stage(self) -> None:
        self.stage = Stage.SEPARATE + int(self._doubt + log2(1 + self._work / _FIRST_LOOK))

    def _shares_a_lead(self, pile: Pile) -> bool:
        return not self.leads.isdisjoint(self._jobs[pile].leads)


def _as_source(source: Hashable) -> Source:
    assert isinstance(source, Source)
    return source


class Separator:
    """Remembers where the recent collisions are, and starts a job for each that a lead points to."""

    def __init__(self, scheduler: Scheduler[Any]) -> None:
        self._scheduler = scheduler
        self._resolver = Resolver()
        self._noted: deque[_Noted] = deque()
        self._noted_samples = 0
        self._leads: deque[Lead] = deque(maxlen=MAX_LEADS)
        self._jobs: dict[Pile, _Separation] = {}

    @property
    def counts(self) -> Counter[str]:
        return self._resolver.counts

    def note(self, collision: Collision, source: Source, end: float, now: float, linger: float = 0) -> None:
        """`end`: the time at which the collision ended. Leads still find it for `linger` seconds after."""
        noted = _Noted(collision, source, end - (collision.end - collision.start) / SAMPLE_RATE, end + linger)
        self._noted.append(noted)
        self._noted_samples += _own_samples(collision)
        while self._noted and (
            len(self._noted) > MAX_NOTED
            or self._noted_samples > MAX_NOTED_SAMPLES
            or now - self._noted[0].end > KEEP_SECONDS
        ):
            self._noted_samples -= _own_samples(self._noted.popleft().collision)
        while self._leads and self._leads[0].deadline <= now:
            self._leads.popleft()
        for lead in self._leads:
            if _covers(lead, noted) and lead.is_wanted(now):
                self._assign(noted, lead, has_company=False)

    def follow(self, lead: Lead) -> None:
        """Work on the collisions in its window, also those to come. Call it again if the window grows."""
        if lead not in self._leads:
            self._leads.append(lead)
        covered = [noted for noted in self._noted if _covers(lead, noted)][-MAX_COLLISIONS:]
        begun = [set(noted.leads) for noted in covered if noted.job]
        for noted in covered:
            self._assign(noted, lead, has_company=any(map(noted.leads.isdisjoint, begun)))

    def abandon(self, lead: Lead) -> None:
        if lead in self._leads:
            self._leads.remove(lead)
        for noted in self._noted:
            noted.leads.discard(lead)

    def _assign(self, noted: _Noted, lead: Lead, has_company: bool) -> None:
        if lead in noted.leads:
            return
        if noted.job is None:
            collision, history = noted.collision, noted.source.history
            if collision.samples is None and history:
                samples = history.read(collision.position, collision.end - collision.start)
                noted.collision = collision = replace(collision, samples=samples)  # for later leads too
                self._noted_samples += _own_samples(collision)
            if collision.samples is None:
                return
            noted.job = _Separation(noted, collision, self._resolver, self._jobs)
        noted.leads.add(lead)
        noted.job.follow(lead, has_company)
        self._scheduler.schedule(noted.job)


def _covers(lead: Lead, noted: _Noted) -> bool:
    since, until = lead.window
    return since <= noted.end and noted.start <= until


def _own_samples(collision: Collision) -> int:
    return 0 if collision.samples is None else len(collision.samples)
