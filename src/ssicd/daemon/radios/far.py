"""Radios on other machines, as the aggregator's main process sees them. A helper talks to them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from ssicd.backhaul import messages
from ssicd.backhaul.fetching import Remote
from ssicd.backhaul.messages import Report, ToRadio
from ssicd.config import model
from ssicd.daemon.helper import Channel, Helper, socket_pair
from ssicd.daemon.inlet import Inlet
from ssicd.daemon.loop import Loop
from ssicd.daemon.radios.backhaul_client import Contact


@dataclass(eq=False)
class FarRadio:
    number: int
    config: model.RemoteRadio
    contact: Contact
    remote: Remote
    state: str = "unheard"
    report: Report | None = None
    link_counts: Counter[str] = field(default_factory=Counter)
    """What the helper has counted of it."""

    @property
    def counts(self) -> Counter[str]:
        return self.link_counts + Counter(dict(self.remote.counts))


class FarRadios(Helper):
    def __init__(self, loop: Loop) -> None:
        self.radios: dict[str, FarRadio] = {}
        self.inlet = Inlet()
        """For their good frames."""
        ours, self._their_messages = socket_pair()
        self.messages = Channel(ours)
        """For the recovery thread to poll."""
        self._by_number: dict[int, FarRadio] = {}
        self._numbers = count()
        self._addresses: list[bytes] = []
        super().__init__(loop, "ssicd.daemon.radios.backhaul_client", "the process for far radios")

    def configure(
        self,
        configs: Mapping[str, model.RemoteRadio],
        keys: Mapping[str, bytes],
        nic_ids: Mapping[str, int],
        addresses: list[bytes],
    ) -> None:
        """Those whose settings stay keep their connections. `addresses` are the node's own."""
        kept, radios = {one.contact: one for one in self.radios.values()}, {}
        for name, config in configs.items():
            contact = Contact(name, config.address, keys[name], nic_ids[config.nic])
            radios[name] = kept.get(contact) or FarRadio(
                next(self._numbers), config, contact, Remote(config.nic)
            )
        self.radios, self._addresses = radios, addresses
        self._by_number = {radio.number: radio for radio in radios.values()}
        self.send(*self._orders())

    def arguments(self) -> tuple[Sequence[object], Sequence[int]]:
        return self._orders(), [self.inlet.writing_end.fileno(), self._their_messages.fileno()]

    def hear(self, *message: Any) -> None:
        _, number, state, report, news = message
        if radio := self._by_number.get(number):
            radio.state, radio.report, radio.link_counts = state, report, radio.link_counts + news

    def note_crash(self) -> None:
        for radio in self.radios.values():
            radio.state = "down"

    def take_messages(self) -> list[tuple[Remote, bytes]]:
        """On the recovery thread: what the radios have said about damaged frames."""
        radios = self._by_number
        return [(radios[number].remote, data) for number, data in self.messages.receive() if number in radios]

    def request(self, remote: Remote | None, message: ToRadio) -> None:
        """On the recovery thread. With no radio it goes to all."""
        radios = [radio for radio in self.radios.values() if remote in (None, radio.remote)]
        if not self.messages.send([radio.number for radio in radios], messages.pack(message)):
            for radio in radios:
                radio.remote.counts["unsent"] += 1

    def _orders(self) -> tuple[dict[int, Contact], list[bytes]]:
        return {number: radio.contact for number, radio in self._by_number.items()}, self._addresses
