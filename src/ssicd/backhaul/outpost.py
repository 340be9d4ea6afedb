"""A radio's side: passes on good frames, announces damaged ones, and keeps those until they are asked for."""

from collections import Counter, OrderedDict
from typing import NamedTuple, TypeAlias

from ssicd.aggregate import identify
from ssicd.aggregate.copy import Copy
from ssicd.aggregate.descrambling import Method
from ssicd.aggregate.pilots import HeaderGuesser
from ssicd.backhaul import soft
from ssicd.backhaul.holder import Holder
from ssicd.backhaul.messages import Announce, Consult, Fetch, FromRadio, Hard, Mended, Subscribe
from ssicd.vc.frame import MAX_PAYLOAD, OVERHEAD
from ssicd.vc.header import ETHERTYPE
from ssicd.wifi import mac
from ssicd.wifi.frames import Frame, SoftFrame

KEEP_SECONDS = 10.0
MAX_BYTES = 64 << 20
"""Of damaged frames; the oldest go first."""
MAX_DAMAGED_MPDU = 16 << 10
"""Above the longest VC frame and A-MSDU. The LLRs of a longer one might not fit into a message."""
MAX_AGGREGATORS = 64
SUBSCRIPTION_SECONDS = 5.0

_PARTY_BYTES = 96  # for each byte of a copy, once it takes part in an exchange

Letters: TypeAlias = list[tuple[bytes, FromRadio]]
"""Each with the aggregator that it is for."""


class _Kept(NamedTuple):
    since: float
    frame: SoftFrame
    holder: Holder | None
    size: int


class Outpost:
    def __init__(self, first_number: int) -> None:
        """A random `first_number` keeps one life's frames from being taken for another's."""
        self.counts: Counter[str] = Counter()
        self.size = 0
        self._number = first_number
        self._kept: OrderedDict[int, _Kept] = OrderedDict()
        self._subscribers: dict[bytes, tuple[float, list[bytes]]] = {}
        self._guesser = HeaderGuesser({})

    def subscribe(self, aggregator: bytes, message: Subscribe, now: float) -> None:
        self._expire(now)
        if aggregator in self._subscribers or len(self._subscribers) < MAX_AGGREGATORS:
            self._subscribers[aggregator] = now, message.addresses
        else:
            self.counts["too_many_aggregators"] += 1

    def hear(self, frame: Frame, now: float) -> Letters:
        self._expire(now)
        if not self._subscribers:
            self.counts["no_aggregator"] += 1
            return []
        if isinstance(frame, SoftFrame):
            if len(frame.mpdu) > MAX_DAMAGED_MPDU:
                self.counts["too_long"] += 1
                return []
            return self._announce(frame, now) if len(frame.mpdu) >= identify.MIN_MPDU else []
        destinations = {msdu.destination for msdu in mac.msdus(frame.mpdu) if msdu.ethertype == ETHERTYPE}
        if destinations:
            self._guesser.learn("", frame.mpdu)
        return [
            (aggregator, Hard(frame.reception, False, frame.mpdu))
            for aggregator, (_, addresses) in self._subscribers.items()
            if destinations and (not addresses or destinations.intersection(addresses))
        ]

    def serve(self, request: Fetch | Consult) -> FromRadio:
        kept = self._kept.get(request.number)
        if kept and isinstance(request, Fetch):
            return soft.ship(request.number, kept.frame)
        if kept and kept.holder and isinstance(request, Consult):
            return kept.holder.consult(request)
        self.counts["asked_too_late"] += 1
        return Mended(request.number, b"")

    def _announce(self, frame: SoftFrame, now: float) -> Letters:
        whole = identify.whole_copy(frame, "", Method.SRSX)
        found = identify.find_copies(whole)
        if not found and (by_pilots := identify.find_by_pilots(whole, self._guesser)):
            found = [by_pilots]
        # An address may be damaged too, so a frame that is clearly nobody's goes to all if it is a VC frame.
        concerned = [
            one for one, (_, own) in self._subscribers.items() if not identify.is_foreign(whole, own)
        ]
        if not (concerned := concerned or list(self._subscribers) * bool(found)):
            return []
        announcements = [
            Announce(
                self._keep(frame, Holder(copy, header), copy, now), frame.reception, _length(copy), header
            )
            for header, copy in found
        ] or [Announce(self._keep(frame, None, whole, now), frame.reception, _length(whole), None)]
        return [(aggregator, one) for aggregator in concerned for one in announcements]

    def _keep(self, frame: SoftFrame, holder: Holder | None, copy: Copy, now: float) -> int:
        self._number = self._number % 0xFFFFFFFF + 1  # 0 is for what nobody asked for
        size = frame.field.size + copy.size + _PARTY_BYTES * _length(copy)
        self._kept[self._number] = _Kept(now, frame, holder, size)
        self.size += size
        self._expire(now)
        return self._number

    def _expire(self, now: float) -> None:
        while self._kept and (
            self.size > MAX_BYTES or now - next(iter(self._kept.values())).since > KEEP_SECONDS
        ):
            self.size -= self._kept.popitem(last=False)[1].size
        for aggregator, (heard, _) in list(self._subscribers.items()):
            if now - heard > SUBSCRIPTION_SECONDS:
                del self._subscribers[aggregator]


def _length(copy: Copy) -> int:
    return min(copy.end - copy.start, OVERHEAD + MAX_PAYLOAD)
