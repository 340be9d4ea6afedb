"""One running ssicd: joins the parts, reloads them, and looks after them."""

import gc
import logging
import os
import signal
import sys
import threading
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from ssicd.aggregate.delivery import Delivery
from ssicd.config.load import Keys, load
from ssicd.config.model import Config
from ssicd.daemon import rate_control, systemd, wiring
from ssicd.daemon.advice import Adviser
from ssicd.daemon.control import ControlServer
from ssicd.daemon.data_path import DataPath
from ssicd.daemon.intake import Intake
from ssicd.daemon.loop import TICK, Loop
from ssicd.daemon.nics import Nic, NicWatcher
from ssicd.daemon.pairs import Peer
from ssicd.daemon.state import StateFile
from ssicd.daemon.status import status
from ssicd.errors import SsicdError
from ssicd.links.tun import TunDevice
from ssicd.vc import health
from ssicd.vc.dispatcher import Dispatcher, Routes
from ssicd.vc.frame import OVERHEAD, Kind

log = logging.getLogger(__name__)

_GIL_SWITCH_SECONDS = 0.0005  # the longest that another thread can keep the data loop waiting
_TURNS = round(health.INTERVAL / TICK)  # the connections take turns at their chores, a share each tick
_FIXED = ("control_socket", "state_dir", "metrics", "recovery")  # until a restart


class Node:
    def __init__(self, path: Path, resources: ExitStack) -> None:
        self.loop = Loop()
        self.started = self.loop.now
        self._reloading = threading.Lock()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self.loop.call_soon(self.loop.stop))
        reload = partial(threading.Thread, target=self._reload, args=[path], name="reload", daemon=True)
        signal.signal(signal.SIGHUP, lambda *_: self.loop.call_soon(lambda: reload().start()))

        file = load(path)
        config, keys = file.config, file.read_keys()
        self.config = config
        self.tun = resources.enter_context(closing(TunDevice(config.tun.name)))
        self.dispatcher = Dispatcher(Routes([]), wiring.tunnel_mtu(config))
        self.tun.set_mtu(self.dispatcher.mtu)
        self.tun.configure(config)
        control = resources.enter_context(closing(ControlServer(config, partial(status, self))))
        folder = config.state_dir or os.environ.get("STATE_DIRECTORY")
        self._state = StateFile(Path(folder, f"{config.tun.name}.json") if folder else None)

        self.nics: dict[str, Nic] = {}
        self.peers: dict[int, Peer] = {}
        self.nic_mtu = wiring.ETHERNET_MTU
        self.delivery = Delivery([])
        self.data_path = DataPath(self.loop, self.tun, self.dispatcher, self.delivery)
        self.intake = resources.enter_context(
            closing(Intake(config, self.loop, self.data_path, self.delivery))
        )
        self._watcher = NicWatcher(self.loop, self.intake.read_link, self._on_nic_change)
        self._threads = [self._watcher, control, self.intake.recovery]
        self._adviser = Adviser()
        self._ticks = 0
        self._configure(config, keys)
        self._save()  # an epoch should be on disk before it is on the air
        resources.callback(self._save)
        self._watcher.open_now()
        if config.metrics:
            from ssicd.daemon.metrics import serve_metrics

            serve_metrics(config.metrics, partial(status, self))
        if not folder:
            log.warning("there is no `state_dir`, so recorded frames can be replayed after a restart")

    def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        sys.setswitchinterval(_GIL_SWITCH_SECONDS)
        gc.freeze()  # so that a full collection does not walk all the imports while packets wait
        for thread in self._threads:
            thread.start()
        log.info("%s is up with an MTU of %d", self.tun.name, self.dispatcher.mtu)
        systemd.notify("READY=1")
        self.loop.run(self.data_path.wait, self._housekeeping)
        systemd.notify("STOPPING=1")

    def _reload(self, path: Path) -> None:
        """On a thread of its own: all that is slow or can fail comes before the data loop is told."""
        with self._reloading:
            try:
                file = load(path)
                config, keys = file.config, file.read_keys()
                if config.tun.name != self.tun.name:
                    raise SsicdError("`tun.name` can change only with a restart")
                self.tun.configure(config)
            except SsicdError as error:
                for line in str(error).splitlines():
                    log.error("%s", line)
                log.error("not reloaded; the old configuration stays in force")
                return
            for name in _FIXED:
                if getattr(config, name) != getattr(self.config, name):
                    log.warning("the new `%s` takes effect at the next restart", name)
            config = config.model_copy(update={name: getattr(self.config, name) for name in _FIXED})
            self.loop.call_soon(partial(self._configure, config, keys))
            self.loop.call_soon(partial(log.info, "reloaded %s", path))

    def _configure(self, config: Config, keys: Keys) -> None:
        """Whatever stays the same goes on as it is."""
        self._state.note(peer.connection for peer in self.peers.values())
        self.config = config
        self.nics = {name: self.nics.get(name) or Nic(name, nic) for name, nic in config.nics.items()}
        pairs = [pair for own in config.connections for pair in own.pairs]
        for name, nic in self.nics.items():
            nic.config = config.nics[name]
            nic.ports = frozenset(pair.port or 0 for pair in pairs if pair.nic == name)
            nic.overheard = bool(nic.config.receiver) or any(
                one.nic == name for one in config.radios.values()
            )

        running = {vci: peer.connection for vci, peer in self.peers.items()}
        connections = wiring.make_connections(config, keys, self._state.recall(keys.connections), running)
        peers = {}
        for own in config.connections:
            connection = connections[own.vci]
            peers[own.vci] = self.data_path.peers.get(connection) or Peer(
                connection, config.recovery.mode == "joint"
            )
            peers[own.vci].configure(own, self.nics)
        self.peers = peers
        self.data_path.peers = {peer.connection: peer for peer in peers.values()}
        wiring.route(config, connections, self.dispatcher, self.delivery)
        self._watcher.nics = list(self.nics.values())
        self.intake.configure_radios(config, keys, self.nics)
        self._follow_nics()

    def _on_nic_change(self, changed: Nic) -> None:
        self._follow_nics()
        if changed.mtu and (short := self.dispatcher.mtu + OVERHEAD - changed.mtu) > 0:
            log.warning("%s cannot carry the largest packets; raise its MTU by %d", changed.name, short)

    def _follow_nics(self) -> None:
        self.intake.combiner.guesser.addresses = {name: nic.mac for name, nic in self.nics.items() if nic.mac}
        self.nic_mtu = min((nic.mtu for nic in self.nics.values() if nic.mtu), default=wiring.ETHERNET_MTU)
        mtu = wiring.tunnel_mtu(self.config, self.nic_mtu)
        if mtu != self.dispatcher.mtu:
            self.tun.set_mtu(mtu)
            self.dispatcher.mtu = mtu
            log.info("%s now has an MTU of %d", self.tun.name, mtu)
        self.data_path.rewire(self.nics.values())

    def _housekeeping(self) -> None:
        now, self._ticks = self.loop.now, self._ticks + 1
        dead = [one.name for one in (*self._threads, self.intake.remotes) if one and not one.is_alive()]
        if dead := dead + [radio.name for radio in self.intake.radios.values() if radio.crashed]:
            raise SsicdError(f"stopping, as a thread has crashed: {', '.join(dead)}")
        turn = (self._ticks - 1) % _TURNS
        peers = list(self.peers.values())[turn::_TURNS]
        # All are made before any goes, so that a far hub takes them in a few batches.
        for pair, frame in [due for peer in peers for due in peer.keepalives(now)]:
            pair.send([frame])
        for peer in peers:
            connection = peer.connection
            if not connection.welcomed:
                peer.send([connection.send(b"", Kind.HELLO)])
            peer.review_redundancy(now)
            rate_control.review(peer, now)
            self._adviser.review(f"connection {connection.vci}", connection.drops, now)
        if turn == 0:
            systemd.notify("WATCHDOG=1")
            if self._state.note(peer.connection for peer in self.peers.values()):
                self._state.write_in_background()
            self._adviser.review(self.tun.name, self.delivery.drops, now)
            for nic in self.nics.values():
                self._adviser.review(nic.name, nic.drops, now)
            for name, remote in self.intake.remote_radios.items():
                self._adviser.review(f"radio {name}", remote.counts, now)

    def _save(self) -> None:
        if self._state.note(peer.connection for peer in self.peers.values()):
            self._state.write()
