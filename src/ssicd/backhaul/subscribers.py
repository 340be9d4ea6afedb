"""The aggregators that a radio serves, and which frames are for which."""

from collections import Counter

from ssicd.backhaul.messages import Subscribe
from ssicd.vc.header import ETHERTYPE
from ssicd.wifi.mac import framing

MAX_AGGREGATORS = 64
SUBSCRIPTION_SECONDS = 5.0


class Subscribers:
    """The subscriptions at a radio, by the aggregator's identity. Each lapses unless it is renewed."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._subscriptions: dict[bytes, tuple[float, Subscribe]] = {}

    def add(self, aggregator: bytes, message: Subscribe, now: float) -> None:
        self._subscriptions = {one: self._subscriptions[one] for one in self.current(now)}
        if aggregator in self._subscriptions or len(self._subscriptions) < MAX_AGGREGATORS:
            self._subscriptions[aggregator] = now, message
        else:
            self._counts["too_many_aggregators"] += 1

    def current(self, now: float) -> dict[bytes, Subscribe]:
        return {
            aggregator: message
            for aggregator, (heard, message) in self._subscriptions.items()
            if now - heard <= SUBSCRIPTION_SECONDS
        }

    def concerned_by(self, mpdu: bytes, now: float) -> list[bytes]:
        """The aggregators for which a good MPDU carries a VC frame."""
        if not (subscriptions := self.current(now)):
            self._counts["no_aggregator"] += 1
        destinations = {msdu.destination for msdu in framing.msdus(mpdu) if msdu.ethertype == ETHERTYPE}
        return [
            aggregator
            for aggregator, message in subscriptions.items()
            if destinations and (not message.addresses or destinations.intersection(message.addresses))
        ]
