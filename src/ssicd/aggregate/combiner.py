"""Steps (ii) to (iv) of the SSIC paper: damaged frames in, authentic VC frames out."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ssicd.aggregate.copy import Copy
from ssicd.aggregate.delivery import Delivery
from ssicd.aggregate.descrambling import Method
from ssicd.aggregate.identify import MIN_MPDU, address_doubt, find_copies
from ssicd.aggregate.store import Group, Store
from ssicd.fec import llr
from ssicd.vc.header import HEADER_BYTES, Header
from ssicd.wifi.frames import SoftFrame

_OPEN_DOUBT = 6
"""With no key to tell a neighbour's frame from ours, an address bit wrong by 3 nats disowns it."""


class Mode(StrEnum):
    DUP = "dup"
    SSIC = "ssic"


@dataclass(frozen=True)
class Settings:
    mode: Mode = Mode.SSIC
    descrambler: Method = Method.SRSX
    max_bytes: int = 32 << 20
    expiry: float = 0.5
    """Seconds for which a damaged copy waits for its twins."""


class Recovered(NamedTuple):
    frame: bytes
    how: str


class Combiner:
    """Reads the connections but never changes them, so it may run on a thread of its own."""

    def __init__(self, delivery: Delivery, addresses: Collection[bytes], settings: Settings) -> None:
        """`addresses`: the node's own MAC addresses; with none, every frame may be for it."""
        self.addresses = addresses
        self.drops: Counter[str] = Counter()
        """Of damaged copies."""
        self.store = Store(settings.max_bytes, settings.expiry, self.drops)
        self._delivery = delivery
        self._settings = settings
        self._recovered: dict[Header, float] = {}  # lately, and perhaps not yet delivered; oldest first

    def add(self, frame: SoftFrame, nic: str, now: float) -> list[Recovered]:
        self.poll(now)
        if self._settings.mode is Mode.DUP:
            self.drops["combining_off"] += 1
            return []
        if len(frame.mpdu) < MIN_MPDU:
            self.drops["too_short"] += 1
            return []
        found = list(find_copies(frame, nic, self._settings.descrambler))
        if not found:
            self.drops["no_header"] += 1
        groups = [self._file(header, copy, now) for header, copy in found]
        return [recovered for group in groups if group and (recovered := self._recover(group, now))]

    def poll(self, now: float) -> list[Recovered]:
        """Let time pass."""
        self.store.expire(now)
        while self._recovered and now - next(iter(self._recovered.values())) > self._settings.expiry:
            del self._recovered[next(iter(self._recovered))]
        return []

    def _file(self, header: Header, copy: Copy, now: float) -> Group | None:
        connection = self._delivery.by_flow.get(header.flow)
        if connection is None:
            self.drops[self._delivery.why_foreign(header)] += 1
        elif header in self._recovered or connection.has_seen(header.vcs, now):
            self.drops["not_needed"] += 1
        elif not connection.keyed and address_doubt(copy, self.addresses) >= _OPEN_DOUBT:
            self.drops["other_address"] += 1
        else:
            return self.store.add(header, connection, copy, now)
        return None

    def _recover(self, group: Group, now: float) -> Recovered | None:
        if len(group.copies) == 1:
            how, candidate = "alone", group.copies[0].guess
        else:
            how, candidate = "sum", llr.decide(llr.add(copy.llrs for copy in group.copies))
        frame = group.connection.inbound_header.encode(group.header.vcs) + candidate[HEADER_BYTES:]
        if not group.connection.authentic(frame):
            return None
        self.store.remove(group)
        self._recovered[group.header] = now
        return Recovered(frame, how)
