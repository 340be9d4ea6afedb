"""Steps (ii) to (iv) of the SSIC paper, and beyond: damaged frames in, authentic VC frames out."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ssicd.aggregate import identify, ladder
from ssicd.aggregate.copy import Copy
from ssicd.aggregate.delivery import Delivery
from ssicd.aggregate.descrambling import Method
from ssicd.aggregate.pilots import HeaderGuesser, settle_seed
from ssicd.aggregate.store import Group, Store
from ssicd.vc.connection import Connection
from ssicd.vc.header import HEADER_BYTES, Header
from ssicd.wifi.frames import DamagedFrame, Reception

HOLD = 0.01
"""Seconds for which the dear rungs wait for the copies of the other paths, one of which may be good."""

TWIN_GROUPS = 16
"""A copy with no readable header is held against so many of the newest frames."""

_OPEN_DOUBT = 6
"""With no key to tell a neighbour's frame from ours, one copy must have no address bit wrong by 3 nats."""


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
    """Seconds for which a damaged copy waits for its twins."""


class Recovered(NamedTuple):
    frame: bytes
    how: str


class Sighting(NamedTuple):
    connection: Connection
    vcs: int
    length: int
    nic: str
    reception: Reception
    copy: Copy | None
    """If it is here."""


class Combiner:
    """Reads the connections but never changes them, so it may run on a thread of its own."""

    def __init__(self, delivery: Delivery, addresses: Mapping[str, bytes], settings: Settings) -> None:
        """`addresses`: the node's own, by NIC; with none, every frame may be for it."""
        self.guesser = HeaderGuesser(addresses)
        self.drops: Counter[str] = Counter()
        """Of damaged copies."""
        self.counts: Counter[str] = Counter()
        self.combines = settings.mode is not Mode.DUP
        """If not, copies are still filed: a packet that came damaged is not one that was never detected."""
        self.store = Store(
            settings.max_bytes, settings.expiry, self.drops, "expired" if self.combines else "combining_off"
        )
        self.expiry = settings.expiry
        self.hurried = False
        """While set, the dear rungs are shed."""
        self.on_copy: Callable[[Sighting], None] = lambda sighting: None
        """Told of each damaged copy of a connection's frames, needed or not."""
        self._delivery = delivery
        self._settings = settings
        self._due: OrderedDict[Header, tuple[float, Group]] = (
            OrderedDict()
        )  # for the dear rungs, soonest first
        self._recovered: OrderedDict[Header, float] = OrderedDict()  # lately, and perhaps not yet delivered

    @property
    def next_due(self) -> float | None:
        """When `poll` next has work other than expiry."""
        return next(iter(self._due.values()))[0] if self._due else None

    def add(self, frame: DamagedFrame, nic: str, now: float) -> list[Recovered]:
        recovered = self.poll(now)
        if len(frame.mpdu) < identify.MIN_MPDU:
            self.drops["too_short"] += 1
        else:
            for group in self._place(identify.whole_copy(frame, nic, self._settings.descrambler), now):
                recovered += self._climb(group, now)
        return recovered

    def poll(self, now: float) -> list[Recovered]:
        """Let time pass."""
        recovered = []
        while (due := self.next_due) is not None and due <= now:
            recovered += self._climb_on(self._due.popitem(last=False)[1][1], now)
        self.store.expire(now)
        while self._recovered and now - next(iter(self._recovered.values())) > self._settings.expiry:
            self._recovered.popitem(last=False)
        return recovered

    def notice(
        self,
        header: Header,
        nic: str,
        reception: Reception,
        length: int,
        now: float,
        copy: Copy | None = None,
    ) -> Connection | None:
        """Of a damaged copy, here or elsewhere. Returns its connection, unless it is counted as dropped."""
        connection = self._delivery.by_flow.get(header.flow)
        if connection is None:
            self.drops[self._delivery.why_foreign(header)] += 1
            return None
        self.on_copy(Sighting(connection, header.vcs, length, nic, reception, copy))
        if self.needs(header, now):
            return connection
        self.drops["not_needed"] += 1
        return None

    def needs(self, header: Header, now: float) -> bool:
        connection = self._delivery.by_flow.get(header.flow)
        return not (connection is None or header in self._recovered or connection.has_seen(header.vcs, now))

    def copies_of(self, header: Header) -> list[Copy]:
        return group.copies if (group := self.store.get(header)) else []

    def press(self, header: Header, now: float) -> list[Recovered]:
        """No other copy of this frame is on its way, so the dear rungs need not wait."""
        return self._climb_on(due[1], now) if (due := self._due.pop(header, None)) else []

    def vouch(self, header: Header, frame: bytes, how: str, now: float) -> list[Recovered]:
        """Check a guess that was made elsewhere."""
        if not self.needs(header, now):
            return []
        group = self.store.get(header) or Group(header, self._delivery.by_flow[header.flow], now)
        return self._verify(group, iter([(how, frame)]), now)

    def give_up(self, header: Header, length: int, now: float) -> None:
        """On a frame whose copies are elsewhere."""
        if self.needs(header, now):
            self.store.fail(header, self._delivery.by_flow[header.flow], length)

    def _place(self, whole: Copy, now: float) -> list[Group]:
        """File the frame's copies, and return the groups that have grown."""
        found = identify.find_copies(whole)
        if not found and self._settings.mode is Mode.JOINT and not self.hurried:
            if by_pilots := self._identify_further(whole):
                found = [by_pilots]
            elif not identify.is_foreign(whole, self.guesser.addresses.values()):
                self.store.add_orphan(whole, now)
                return [
                    group
                    for group in list(self.store.newest(TWIN_GROUPS))
                    if self._adopt(group, [whole], now)
                ]
        if not found:
            self.drops["no_header"] += 1
        return [group for header, copy in found if (group := self._file(header, copy, now))]

    def _identify_further(self, whole: Copy) -> tuple[Header, Copy] | None:
        found = identify.find_by_pilots(whole, self.guesser)
        if found is None or found[0].flow not in self._delivery.by_flow:
            return None
        self.counts["seed_from_pilots"] += 1
        return found

    def _file(self, header: Header, copy: Copy, now: float) -> Group | None:
        connection = self.notice(header, copy.nic, copy.frame.reception, copy.end - copy.start, now, copy)
        if connection is None:
            return None
        if connection.keyed or not identify.is_foreign(copy, self.guesser.addresses.values()):
            group = self.store.add(header, connection, copy, now)
            if group and not group.ours:
                addresses = self.guesser.addresses.values()
                group.ours = connection.keyed or identify.address_doubt(copy, addresses) < _OPEN_DOUBT
            return group
        self.drops["other_address"] += 1
        return None

    def _adopt(self, group: Group, wholes: list[Copy], now: float) -> bool:
        """Move the orphans among these that are the group's twins into it."""
        adopted = False
        for entry in [entry for entry in self.store.orphans if entry[1] in wholes]:
            if group not in self.store:
                break
            settle_seed(group.copies[0], group.encoded_header)
            if twin := identify.find_by_twin(entry[1], group.copies[0]):
                self.store.remove_orphan(entry)
                self.counts["matched_to_twin"] += 1
                adopted |= self.store.add(group.header, group.connection, twin, now) is not None
        return adopted

    def _climb(self, group: Group, now: float) -> list[Recovered]:
        """The cheap rungs now; the dear ones once every path has had its say."""
        if not (self.combines and group in self.store and group.ours):
            return []
        if self._settings.mode is Mode.SSIC:
            return self._verify(group, ladder.paper(group.copies), now)
        if recovered := self._verify(group, ladder.cheap(group), now):
            return recovered
        if len({copy.nic for copy in group.copies}) >= max(group.connection.paths, 2):
            self._due.pop(group.header, None)
            return self._climb_on(group, now)
        self._due.setdefault(group.header, (now + HOLD, group))
        return []

    def _climb_on(self, group: Group, now: float) -> list[Recovered]:
        if group not in self.store or group.connection.has_seen(group.header.vcs, now):
            return []
        if self.hurried:
            self.counts["shed"] += 1
            return []
        if self._adopt(group, [whole for _, whole in self.store.orphans], now) and (
            recovered := self._verify(group, ladder.cheap(group), now)
        ):
            return recovered
        return self._verify(group, ladder.dear(group, self.guesser), now) if group in self.store else []

    def _verify(self, group: Group, candidates: ladder.Candidates, now: float) -> list[Recovered]:
        header, connection = group.encoded_header, group.connection
        for how, candidate in candidates:
            self.counts["candidates"] += 1
            if connection.authentic(frame := header + candidate[HEADER_BYTES:]):
                if group in self.store:
                    self.store.remove(group)
                self._due.pop(group.header, None)
                self._recovered[group.header] = now
                return [Recovered(frame, how)]
        return []
