"""Takes in what NICs and radios hear: whole frames for the data path, damaged ones for recovery."""

from functools import partial

from ssicd.aggregate.aggregator import sort_frame
from ssicd.aggregate.combiner import Combiner, Recovered, Sighting
from ssicd.aggregate.delivery import Delivery
from ssicd.backhaul.collector import Collector, Remote
from ssicd.backhaul.exchange import SCHEMES
from ssicd.config.load import Keys
from ssicd.config.model import Config
from ssicd.daemon import wiring
from ssicd.daemon.data_path import DataPath
from ssicd.daemon.loop import Loop
from ssicd.daemon.nics import Nic
from ssicd.daemon.rate_control import Measurer
from ssicd.daemon.recovery import RecoveryThread
from ssicd.daemon.remotes import RemoteRadio, Remotes
from ssicd.links.monitor import MonitorLink
from ssicd.links.radio import Radio
from ssicd.links.sockets import Arrival
from ssicd.vc.connection import Connection
from ssicd.vc.frame import OVERHEAD, is_packet
from ssicd.vc.health import KEEPALIVE_BYTES
from ssicd.wifi.frames import Frame

MAX_BACKLOG = 4096
"""Batches of frames from radios that may wait for the data loop. More are dropped as `overload`."""

_KEEPALIVE_FRAME = OVERHEAD + KEEPALIVE_BYTES


class Intake:
    def __init__(self, config: Config, loop: Loop, data_path: DataPath, delivery: Delivery) -> None:
        self.radios: dict[str, Radio] = {}
        self._loop = loop
        self._data_path = data_path
        self._delivery = delivery
        self.combiner = Combiner(delivery, {}, wiring.recovery_settings(config))
        self.combiner.on_copy, self.combiner.store.on_failure = self._on_copy, self._on_failure
        collector = Collector(self.combiner, SCHEMES.get(config.recovery.backhaul))
        self.recovery = RecoveryThread(collector, config.recovery.cpu_percent / 100, self._on_recovered)
        self.recovery.on_resolved = self._on_resolved
        self.remotes: Remotes | None = None
        """From when one is first configured."""
        self._nics: dict[str, Nic] = {}
        self._measurer = Measurer(loop, self.recovery)

    @property
    def remote_radios(self) -> dict[str, RemoteRadio]:
        return self.remotes.radios if self.remotes else {}

    def configure_radios(self, config: Config, keys: Keys, nics: dict[str, Nic]) -> None:
        """Those whose settings stay keep running."""
        self._nics, radios = nics, {}
        if config.radios and not self.remotes:
            self.remotes = Remotes(self.recovery, self._on_remote_frames)
            self.remotes.start()
        if self.remotes:
            self.remotes.configure(config.radios, keys.radios)
        for name, nic in nics.items():
            if (old := self.radios.get(name)) and old.config == nic.config.receiver:
                radios[name] = old
            elif nic.config.receiver:
                on_collision = (
                    partial(self.recovery.submit_collision, name) if config.recovery.collisions else None
                )
                radios[name] = Radio(
                    name, nic.config.receiver, partial(self._on_radio_frames, nic), on_collision
                )
                radios[name].start()
        for radio in set(self.radios.values()) - set(radios.values()):
            radio.stop()
        self.radios = radios

    def close(self) -> None:
        for radio in self.radios.values():
            radio.stop()
        for radio in self.radios.values():
            radio.join(3)

    def read_link(self, nic: Nic, port: int) -> None:
        link = nic.links[port]
        arrivals = self._sort(nic, link.receive()) if isinstance(link, MonitorLink) else link.receive()
        self._data_path.receive(arrivals, nic, port)

    def _sort(self, nic: Nic, frames: list[Frame], source: Remote | None = None) -> list[Arrival]:
        whole = []
        for frame in frames:
            found = sort_frame(frame, nic.name, self.combiner.guesser, nic.drops)
            if not isinstance(found, list):
                self.recovery.submit(found, nic.name, source)
                continue
            for msdu in found:
                whole.append((msdu.source, msdu.payload))
                connection = self._delivery.look_up(msdu.payload)
                peer = connection and self._data_path.peers.get(connection)
                if peer and (pair := peer.pair_for(nic, msdu.source)):
                    pair.note(frame.reception, is_packet(msdu.payload))
                    self._measurer.good(peer, pair, frame.reception)
        return whole

    def _on_remote_frames(self, radio: RemoteRadio, frames: list[Frame]) -> float:
        """Waits for the data loop, so that no radio can queue up work there."""
        nic = self._nics.get(radio.config.nic)
        if nic and (whole := self._sort(nic, frames, radio.remote)):
            return self._loop.call_and_wait(partial(self._data_path.receive, whole, nic))
        return 0

    def _on_radio_frames(self, nic: Nic, frames: list[Frame]) -> None:
        whole = self._sort(nic, frames)
        if whole and self._loop.backlog >= MAX_BACKLOG:
            nic.drops["overload"] += len(whole)
        elif whole:
            self._loop.call_soon(partial(self._data_path.receive, whole, nic))

    def _on_resolved(self, name: str, frame: Frame) -> None:
        if nic := self._nics.get(name):
            self._on_radio_frames(nic, [frame])

    def _on_recovered(self, recovered: Recovered) -> None:
        self._loop.call_soon(
            partial(self._data_path.receive, [(b"", recovered.frame)], None, 0, recovered.how)
        )

    def _on_copy(self, sighting: Sighting) -> None:
        """Its sender's address may be damaged, so it counts for the first pair on its NIC."""
        peer = self._data_path.peers.get(sighting.connection)
        pair = peer and next(
            (one for one in peer.pairs if one.nic.name == sighting.nic and not one.port), None
        )
        if peer and pair:
            pair.note(sighting.reception, of_packet := sighting.length != _KEEPALIVE_FRAME)
            self._measurer.damaged(peer, pair, sighting)
            if of_packet:
                pair.health.sight(sighting.vcs, whole=False)

    def _on_failure(self, connection: Connection, length: int) -> None:
        if peer := self._data_path.peers.get(connection):
            peer.failed += length != _KEEPALIVE_FRAME
