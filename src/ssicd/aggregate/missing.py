"""The jobs for packets that are known to be missing: from a damaged copy, or from a gap in the sequence."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, TypeAlias

from ssicd.aggregate import combining, identify
from ssicd.aggregate.copy import Copy
from ssicd.aggregate.descrambling import Method
from ssicd.aggregate.events import Failed, Recovered
from ssicd.aggregate.pilots import HeaderGuesser, settle_seed
from ssicd.aggregate.scheduler import Job, Stage
from ssicd.aggregate.separation import Lead
from ssicd.aggregate.store import Held, Source, Store
from ssicd.vc.connection import Connection
from ssicd.vc.header import HEADER_BYTES, Header

HOLD = 0.003
"""Seconds for which a packet waits for the copies of the other receivers, one of which may be good."""
NEAR = 0.003
"""Seconds by which the copies of one packet are taken to lie apart at most, on the air."""
MAX_COPIES = 64
"""Of one frame. Later ones are dropped as `too_many_copies`."""
MAX_COMPARED = 8
"""Frames without a header that one attempt at a packet looks into."""

_OPEN_DOUBT = 6
"""With no key to tell a neighbour's frame from ours, one copy must have no address bit wrong by 3 nats."""
_SAME_START = 40  # samples within which two readings by one radio are of the same frame


class Mode(StrEnum):
    DUP = "dup"
    SSIC = "ssic"
    JOINT = "joint"


@dataclass(frozen=True)
class Settings:
    mode: Mode = Mode.JOINT
    descrambler: Method = Method.SRSX
    max_bytes: int = 32 << 20
    expiry: float = 0.5
    """Seconds after which a missing packet is given up."""

    @property
    def hold(self) -> float:
        return min(HOLD, self.expiry / 4)


@dataclass
class Workshop:
    """What all jobs share."""

    settings: Settings
    guesser: HeaderGuesser
    store: Store = field(default_factory=Store)
    counts: Counter[str] = field(default_factory=Counter)
    drops: Counter[str] = field(default_factory=Counter)
    """Of damaged copies."""


class Named(NamedTuple):
    """A frame whose header could be read after all."""

    held: Held


class Exhausted(NamedTuple):
    """The copies at hand have not given the packet, so collisions are all that is left."""

    lead: Lead


Finding: TypeAlias = Recovered | Failed | Named | Exhausted


class MissingPacket(Job[Finding]):
    """A frame that a damaged copy names, and that no path has brought whole."""

    def __init__(
        self, header: Header, connection: Connection, length: int, shop: Workshop, now: float
    ) -> None:
        self.header = header
        self.length = length
        self.opened = now
        self.deadline = now + shop.settings.expiry
        self.window = (now - NEAR, now + NEAR)
        self.reporters: set[Source] = set()
        """The receivers that have reported a copy."""
        self.recovered = False
        self.fate = "combining_off" if shop.settings.mode is Mode.DUP else "expired"
        """The reason under which its copies count as dropped if it fails."""
        self._shop = shop
        self._group = combining.Group(connection, header.vcs)
        self._held: dict[Held, Copy | None] = {}
        self._compared: set[Held] = set()
        self._is_ours = connection.keyed
        self._steps: Iterator[tuple[str, bytes] | Stage] = iter(())

    @property
    def copies(self) -> list[Copy]:
        """Those that have been demodulated."""
        return self._group.copies

    @property
    def wanted_from(self) -> float:
        """It waits a little for a good copy, unless every receiver has reported a damaged one."""
        heard_all = len(self.reporters) >= max(self._group.connection.receivers, 2)
        return self.opened + (0 if heard_all else self._shop.settings.hold)

    def add(self, held: Held) -> bool:
        """Returns whether there is room for it. A cleaner reading of a frame replaces the earlier one."""
        for earlier in [one for one in self._held if _is_same_frame(one, held)]:
            self._remove(earlier)
        if len(self._held) >= MAX_COPIES:
            self._shop.drops["too_many_copies"] += 1
            return False
        self._held[held] = None
        self._shop.store.hold(held)
        self._is_ours |= self._shop.settings.mode is Mode.DUP and held.note.may_be_for(self._addresses)
        self.window = min(self.window[0], held.time - NEAR), max(self.window[1], held.time + NEAR)
        return True

    def start_over(self) -> None:
        """Begin again with the cheapest step, as there is something new to work with."""
        self._steps, self.stage = self._attempt(), Stage.ADD
        self.ready_at = self.wanted_from

    def could_be_in(self, held: Held) -> bool:
        """Whether a frame without a header is worth comparing with this packet's copies.

        One from another time may be a retransmission, but that seldom loses its address too. The time
        of a frame that brings its own bits is only that of its report.
        """
        is_near = self.window[0] <= held.time <= self.window[1]
        return (
            held not in self._compared
            and (is_near or held.frame is not None or held.is_for_this_node)
            and identify.may_be_twins(self.length, held.note.end)
        )

    def doubt(self, source: Source, start: float, end: float) -> int:
        own = [held.time for held in self._held if held.source == source]
        return 0 if any(start <= time <= end for time in own) else 3 if own else 1

    def is_wanted(self, now: float) -> bool:
        session = self._group.connection.session
        return not (self.recovered or session.has_seen(self.header.vcs, min(now, self.deadline)))

    def step(self, now: float) -> list[Finding]:
        match next(self._steps, None):
            case None:
                self.stage = None
                return [Exhausted(self)]
            case Stage() as stage:
                self.stage = stage
            case way, candidate:
                return [*self.verify(way, candidate)]
        return []

    def verify(self, way: str, candidate: bytes) -> list[Recovered]:
        self._shop.counts["candidates"] += 1
        frame = self._group.encoded_header + candidate[HEADER_BYTES:]
        self.recovered = self._group.connection.is_authentic(frame)
        return [Recovered(frame, way, self.opened)] if self.recovered else []

    def shed(self) -> list[Finding]:
        self._shop.counts["shed"] += 1
        return super().shed()

    def close(self, now: float) -> list[Finding]:
        is_missing = self.is_wanted(now)
        for held, copy in self._held.items():
            self._shop.store.release(held)
            if not self.recovered:
                self._shop.drops[self._why_dropped(copy) if is_missing else "not_needed"] += 1
        is_ours = self._is_ours or not self._held
        self._held, self._compared, self._group.copies, self._steps = {}, set(), [], iter(())
        return (
            [Failed(self._group.connection, self.header.vcs, self.length)] if is_missing and is_ours else []
        )

    @property
    def _addresses(self) -> list[bytes]:
        return list(self._shop.guesser.addresses.values())

    def _why_dropped(self, copy: Copy | None) -> str:
        if self.fate == "expired" and copy is None:
            return "overload"  # there was no time even to look at it
        return self.fate if self._is_ours else "other_address"

    def _attempt(self) -> Iterator[tuple[str, bytes] | Stage]:
        mode, group = self._shop.settings.mode, self._group
        if mode is Mode.DUP:
            return
        for held in [held for held, copy in self._held.items() if copy is None]:
            self._load(held)
        if not (group.copies and self._is_ours):
            return
        if mode is Mode.SSIC:
            yield from combining.paper(group.copies)
            return
        yield from combining.cheap(group)
        yield Stage.FIND
        if self._adopt_twins():
            yield from combining.cheap(group)
        yield from combining.dear(group, self._shop.guesser)

    def _load(self, held: Held) -> None:
        copy, keyed = held.load(self._shop.settings.descrambler), self._group.connection.keyed
        if copy is None or (not keyed and identify.is_foreign(copy, self._addresses)):
            self._remove(held)
            self._shop.drops["other_address" if copy else "overload"] += 1
            return
        self._held[held] = copy
        self._group.copies.append(copy)
        self._is_ours = self._is_ours or identify.address_doubt(copy, self._addresses) < _OPEN_DOUBT

    def _adopt_twins(self) -> bool:
        """Take in the frames without a header whose content shows them to be copies of this one."""
        store, first, adopted = self._shop.store, self._group.copies[0], False
        near = sorted(filter(self.could_be_in, store.unnamed), key=lambda held: abs(held.time - self.opened))
        for held in near[:MAX_COMPARED]:
            self._compared.add(held)
            settle_seed(first, self._group.encoded_header)
            whole = held.load(self._shop.settings.descrambler)
            store.hold(held)
            if whole and (twin := identify.find_by_twin(whole, first)) and self.add(held):
                store.unnamed.remove(held)
                self._held[held] = twin
                self._group.copies.append(twin)
                self._shop.counts["matched_to_twin"] += 1
                adopted = True
        return adopted

    def _remove(self, held: Held) -> None:
        if copy := self._held.pop(held):
            self._group.copies.remove(copy)
        self._shop.store.release(held)


def _is_same_frame(one: Held, other: Held) -> bool:
    """Only a radio's own history tells that two starts are on one clock."""
    return (
        one.source == other.source
        and one.source.history is not None
        and abs(one.note.reception.start - other.note.reception.start) <= _SAME_START
    )


class UnnamedPackets(Job[Finding]):
    """Packets that are missing from a stretch of time, although no copy names them."""

    def __init__(
        self,
        window: tuple[float, float],
        are_missing: Callable[[], bool],
        are_named: Callable[[], bool],
        shop: Workshop,
        now: float,
    ) -> None:
        """If they `are_named` after all, their own jobs look for twins, and only collisions are left."""
        self.window = window
        self.opened = now
        self.deadline = now + shop.settings.expiry
        self.stage = Stage.FIND
        self.ready_at = now + shop.settings.hold
        self._are_missing = are_missing
        self._are_named = are_named
        self._shop = shop

    def doubt(self, source: Source, start: float, end: float) -> int:
        return 3 if self._are_named() else 1

    def is_wanted(self, now: float) -> bool:
        return self._are_missing()

    def step(self, now: float) -> list[Finding]:
        """Try every way to read a header in one of the frames from that time."""
        shop, (since, until) = self._shop, self.window
        addresses = shop.guesser.addresses.values()
        is_worth_it = shop.settings.mode is Mode.JOINT and not self._are_named()
        for held in reversed(shop.store.unnamed) if is_worth_it else ():
            if since <= held.time <= until and not held.examined:
                held.examined = True
                if held.note.may_be_for(addresses):
                    return [*self._examine(held)]
        self.stage = None
        return [Exhausted(self)]

    def _examine(self, held: Held) -> list[Named]:
        whole = held.load(self._shop.settings.descrambler)
        self._shop.store.hold(held)
        if not (whole and (found := identify.find_by_pilots(whole, self._shop.guesser))):
            return []
        header, copy = found
        self._shop.store.unnamed.remove(held)
        self._shop.store.release(held)
        held.note = held.note._replace(header=header, start=copy.start, seed=copy.mask.seed)
        return [Named(held)]
