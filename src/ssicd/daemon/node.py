"""One running ssicd: joins the parts, and looks after them."""

import logging
import os
import signal
import sys
import threading
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from ssicd.aggregate.aggregator import sort_frame
from ssicd.aggregate.combiner import Combiner, Recovered
from ssicd.aggregate.delivery import Delivery
from ssicd.config.load import ConfigFile
from ssicd.daemon import systemd, wiring
from ssicd.daemon.advice import Adviser
from ssicd.daemon.control import ControlServer
from ssicd.daemon.data_path import DataPath
from ssicd.daemon.loop import Loop
from ssicd.daemon.nics import Nic, NicWatcher
from ssicd.daemon.recovery import RecoveryThread
from ssicd.daemon.state import StateFile
from ssicd.daemon.status import status
from ssicd.errors import SsicdError
from ssicd.links.monitor import MonitorLink
from ssicd.links.radio import Radio
from ssicd.links.tun import TunDevice
from ssicd.vc.frame import OVERHEAD, Kind
from ssicd.wifi.frames import Frame

log = logging.getLogger(__name__)

MAX_BACKLOG = 4096
"""Batches of frames from radios that may wait for the data loop. More are dropped as `overload`."""
CHORE_SECONDS = 1.0
"""Between two savings of the state, and two greetings to a peer that has not answered."""

_GIL_SWITCH_SECONDS = 0.0005  # the longest that another thread can keep the data loop waiting


class Node:
    def __init__(self, file: ConfigFile, resources: ExitStack) -> None:
        self.config = config = file.config
        keys = file.read_keys()
        self.loop = Loop()
        self.started = self.loop.now
        mtu = wiring.tunnel_mtu(config)
        behind_peers = [network for own in config.connections for network in own.networks]
        self.tun = resources.enter_context(closing(TunDevice(config.tun, mtu, behind_peers)))
        control = resources.enter_context(closing(ControlServer(config, partial(status, self))))

        folder = config.state_dir or os.environ.get("STATE_DIRECTORY")
        self._state = StateFile(Path(folder, f"{config.tun.name}.json")) if folder else None
        if self._state is None:
            log.warning("there is no `state_dir`, so recorded frames can be replayed after a restart")
        self.connections = wiring.make_connections(
            config, keys, self._state.recall(keys) if self._state else {}
        )
        self._save()  # an epoch must be on disk before it is on the air
        resources.callback(self._save)

        self.nics = {name: Nic(name, nic) for name, nic in config.nics.items()}
        self.nic_mtu = wiring.ETHERNET_MTU
        self.dispatcher = wiring.make_dispatcher(config, self.connections, mtu)
        self.delivery = Delivery(self.connections.values())
        pairs = {
            self.connections[own.vci]: [(self.nics[pair.nic], pair.peer_mac) for pair in own.pairs]
            for own in config.connections
        }
        self.data_path = DataPath(self.loop, self.tun, self.dispatcher, self.delivery, pairs)
        combiner = Combiner(self.delivery, {}, wiring.recovery_settings(config))
        self.recovery = RecoveryThread(combiner, config.recovery.cpu_percent / 100, self._on_recovered)
        self.radios = {
            name: Radio(name, nic.config.receiver, partial(self._on_radio_frames, nic))
            for name, nic in self.nics.items()
            if nic.config.receiver
        }
        resources.callback(self._stop_radios)
        self._adviser = Adviser()
        self._next_chores = 0.0
        watcher = NicWatcher(list(self.nics.values()), self.loop, self._read_nic, self._on_nic_change)
        self._threads = [watcher, control, self.recovery, *self.radios.values()]

    def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self.loop.call_soon(self.loop.stop))
        sys.setswitchinterval(_GIL_SWITCH_SECONDS)
        for thread in self._threads:
            thread.start()
        log.info("%s is up with an MTU of %d", self.tun.name, self.dispatcher.mtu)
        systemd.notify("READY=1")
        self.loop.run(self._housekeeping)
        systemd.notify("STOPPING=1")

    def _read_nic(self, nic: Nic) -> None:
        if isinstance(nic.link, MonitorLink):
            self.data_path.receive_from(nic, self._sort(nic, nic.link.receive()))
        elif nic.link:
            self.data_path.receive_from(nic, nic.link.receive())

    def _sort(self, nic: Nic, frames: list[Frame]) -> list[bytes]:
        """The whole VC frames. The damaged ones go to be recovered."""
        whole: list[bytes] = []
        for frame in frames:
            found = sort_frame(frame, nic.name, self.recovery.combiner.guesser, nic.drops)
            if isinstance(found, list):
                whole += found
            else:
                self.recovery.submit(found, nic.name)
        return whole

    def _on_radio_frames(self, nic: Nic, frames: list[Frame]) -> None:
        whole = self._sort(nic, frames)
        if whole and self.loop.backlog >= MAX_BACKLOG:
            nic.drops["overload"] += len(whole)
        elif whole:
            self.loop.call_soon(partial(self.data_path.receive_from, nic, whole))

    def _on_recovered(self, recovered: Recovered) -> None:
        self.loop.call_soon(partial(self.data_path.receive, [recovered.frame], recovered.how))

    def _on_nic_change(self, changed: Nic) -> None:
        self.recovery.combiner.guesser.addresses = {
            name: nic.mac for name, nic in self.nics.items() if nic.mac
        }
        present = [nic.mtu for nic in self.nics.values() if nic.mtu]
        self.nic_mtu = min(present, default=wiring.ETHERNET_MTU)
        mtu = wiring.tunnel_mtu(self.config, self.nic_mtu)
        if mtu != self.dispatcher.mtu:
            self.tun.set_mtu(mtu)
            self.dispatcher.mtu = mtu
            log.info("%s now has an MTU of %d", self.tun.name, mtu)
        if changed.mtu and (short := mtu + OVERHEAD - changed.mtu) > 0:
            log.warning("%s cannot carry the largest packets; raise its MTU by %d", changed.name, short)

    def _housekeeping(self) -> None:
        now = self.loop.now
        if dead := [thread.name for thread in self._threads if _crashed(thread)]:
            raise SsicdError(f"stopping, as a thread has crashed: {', '.join(dead)}")
        if now >= self._next_chores:
            self._next_chores = now + CHORE_SECONDS
            for connection in self.connections.values():
                if not connection.welcomed:
                    self.data_path.send(connection, connection.send(b"", Kind.HELLO))
            if self._state and self._state.note(self.connections.values()):
                self._state.write_in_background()
            self._adviser.review(self.tun.name, self.delivery.drops, now)
            for nic in self.nics.values():
                self._adviser.review(nic.name, nic.drops, now)
            for vci, connection in self.connections.items():
                self._adviser.review(f"connection {vci}", connection.drops, now)

    def _save(self) -> None:
        if self._state and self._state.note(self.connections.values()):
            self._state.write()

    def _stop_radios(self) -> None:
        for radio in self.radios.values():
            radio.stop()
        for radio in self.radios.values():
            if radio.is_alive():
                radio.join(3)


def _crashed(thread: threading.Thread) -> bool:
    return not thread.is_alive() and not (isinstance(thread, Radio) and thread.state == "ended")
