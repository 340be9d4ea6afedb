"""The node's NICs, which may go down, vanish and appear at any time."""

import errno
import logging
import select
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

from ssicd.config import model
from ssicd.daemon.loop import Loop
from ssicd.errors import SsicdError
from ssicd.links.interfaces import ARPHRD_ETHER, ARPHRD_RADIOTAP, Interface, Interfaces
from ssicd.links.monitor import MonitorLink
from ssicd.links.raw import RawLink
from ssicd.links.udp import UdpLink
from ssicd.wifi.rates import Ladder

log = logging.getLogger(__name__)

RESCAN_SECONDS = 1.0

_TAKEN = "if another daemon has taken it, stop that one, or `nmcli device set {0} managed no`"
_CURES = {
    "absent": "plug it in, or look for its name in `ip link`",
    "down": f"`ip link set {{0}} up`; {_TAKEN}",
    "no carrier": "it has lost its network or cable",
    "unusable": "a socket on it cannot be opened",
}

Link: TypeAlias = RawLink | MonitorLink | UdpLink
Links: TypeAlias = dict[int, Link]
"""By UDP port; 0 is for the link layer."""


@dataclass(eq=False)
class Nic:
    """Changed on the data loop only."""

    name: str
    config: model.Nic
    ports: frozenset[int] = frozenset()
    """The links that its pairs need."""
    overheard: bool = False
    """Whether a radio, here or elsewhere, hears its frames too."""
    state: str = "absent"
    """up, no carrier, down, absent or unusable."""
    interface: Interface | None = None
    links: Links = field(default_factory=dict)
    sent: int = 0
    received: int = 0
    drops: Counter[str] = field(default_factory=Counter)
    heard: Counter[str] = field(default_factory=Counter)
    """Good and damaged frames, in monitor mode."""

    @property
    def mac(self) -> bytes | None:
        return self.config.mac or (self.interface.mac if self.interface else None)

    @property
    def mtu(self) -> int | None:
        """The longest VC frame that it can send."""
        if not (self.interface and self.links):
            return None
        return self.interface.mtu - max(link.overhead for link in self.links.values())


class _Seen(NamedTuple):
    interface: Interface | None
    config: model.Nic
    links: Links


def _link_layer(interface: Interface, config: model.Nic) -> object:
    """While this stays the same, so can a packet socket."""
    return interface.hardware, interface.mac, config.mac, config.rate


class NicWatcher(threading.Thread):
    """Opens and closes the NICs' sockets, which is too slow for the data loop, and tells it."""

    def __init__(
        self, loop: Loop, on_frames: Callable[[Nic, int], None], on_change: Callable[[Nic], None]
    ) -> None:
        super().__init__(name="NIC watcher", daemon=True)
        self.nics: list[Nic] = []
        """May be replaced at any time."""
        self._loop = loop
        self._on_frames = on_frames
        self._on_change = on_change
        self._interfaces = Interfaces()
        self._seen: dict[Nic, _Seen] = {}
        self._retired: list[Link] = []

    def open_now(self) -> None:
        """Before the thread and the loop start."""
        for change in self._scan():
            change()

    def run(self) -> None:
        while True:
            select.select([self._interfaces], [], [], RESCAN_SECONDS)
            self._interfaces.clear()
            for change in self._scan():
                self._loop.call_soon(change)
            while self._retired:
                self._retired.pop().close()

    def _scan(self) -> list[Callable[[], None]]:
        nics, changes = self.nics, list[Callable[[], None]]()
        for nic in self._seen.keys() - set(nics):
            del self._seen[nic]
            changes.append(partial(self._replace_links, nic, {}))
        for nic in nics:
            found, before, config = self._interfaces.look_up(nic.name), self._seen.get(nic), nic.config
            kept: Links = {}
            if found and before and before.interface and found.number == before.interface.number:
                kept = dict(before.links)
                if _link_layer(found, config) != _link_layer(before.interface, before.config):
                    kept.pop(0, None)
            opened = (
                {port: kept.get(port) or self._open(nic, found, port) for port in nic.ports} if found else {}
            )
            links = {port: link for port, link in opened.items() if link}
            self._seen[nic] = _Seen(found, config, links)
            if self._seen[nic] != before:
                changes.append(partial(self._apply, nic, found, links, is_new=before is None))
        return changes

    def _open(self, nic: Nic, interface: Interface, port: int) -> Link | None:
        address = nic.config.mac or interface.mac
        try:
            if port:
                return UdpLink(nic.name, port, nic.drops)
            if interface.hardware == ARPHRD_RADIOTAP:
                return MonitorLink(nic.name, address, nic.config.rate, nic.drops, nic.heard)
            if interface.hardware != ARPHRD_ETHER:
                log.warning("%s carries no Ethernet frames; give its pairs a UDP `port` instead", nic.name)
                return None
            if isinstance(nic.config.rate, Ladder):
                log.warning("%s is not in monitor mode, so it chooses its own rate", nic.name)
            if address != interface.mac:
                log.warning(
                    "%s has the address %s, not its `mac`; correct that", nic.name, interface.mac.hex(":")
                )
            return RawLink(nic.name, address, nic.drops)
        except OSError as error:
            if isinstance(error, PermissionError) and not port and not self.is_alive():
                raise SsicdError("cannot open a packet socket: run as root or with CAP_NET_RAW") from None
            what = f"UDP port {port} on {nic.name}" if port else nic.name
            cure = "; stop what has it, or choose another `port`" * (error.errno == errno.EADDRINUSE)
            log.warning("cannot open %s: %s%s. Trying again each second", what, error.strerror, cure)
            return None

    def _replace_links(self, nic: Nic, links: Links) -> None:
        for port, link in nic.links.items():
            if links.get(port) is not link:
                self._on_frames(nic, port)
                self._loop.forget(link.fd)
                self._retired.append(link)
        for port, link in links.items():
            if nic.links.get(port) is not link:
                self._loop.watch(link.fd, partial(self._on_frames, nic, port))
        nic.links = links

    def _apply(self, nic: Nic, interface: Interface | None, links: Links, is_new: bool) -> None:
        if isinstance(nic.links.get(0), MonitorLink) and isinstance(links.get(0), RawLink):
            log.warning("%s has left monitor mode; %s", nic.name, _TAKEN.format(nic.name))
        self._replace_links(nic, links)
        before, nic.interface = nic.state, interface
        if interface is None or len(links) < len(nic.ports):
            nic.state = "absent" if interface is None else "unusable"
        else:
            nic.state = "up" if interface.carrier else "no carrier" if interface.up else "down"
        if nic.state == "up" != before:
            log.info("%s is up", nic.name)
        elif nic.state != "up" and (before == "up" or is_new):
            cure = _CURES[nic.state].format(nic.name)
            log.warning("%s: %s; %s. It joins by itself once it is up", nic.name, nic.state, cure)
        self._on_change(nic)
