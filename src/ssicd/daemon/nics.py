"""The node's NICs, which may go down, vanish and appear at any time."""

import logging
import select
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from ssicd.config import model
from ssicd.daemon.loop import Loop
from ssicd.errors import SsicdError
from ssicd.links.interfaces import ARPHRD_ETHER, ARPHRD_RADIOTAP, Interface, Interfaces
from ssicd.links.monitor import MonitorLink
from ssicd.links.raw import RawLink

log = logging.getLogger(__name__)

RESCAN_SECONDS = 1.0

Link = RawLink | MonitorLink


@dataclass(eq=False)
class Nic:
    """Changed on the data loop only."""

    name: str
    config: model.Nic
    state: str = "absent"
    """up, no carrier, down, absent or unusable."""
    interface: Interface | None = None
    link: Link | None = None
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
        return self.interface.mtu - self.link.overhead if self.interface and self.link else None


class NicWatcher(threading.Thread):
    """Opens and closes the NICs' sockets, which is too slow for the data loop, and tells it."""

    def __init__(
        self, nics: list[Nic], loop: Loop, on_frames: Callable[[Nic], None], on_change: Callable[[Nic], None]
    ) -> None:
        super().__init__(name="NIC watcher", daemon=True)
        self._nics = nics
        self._loop = loop
        self._on_frames = on_frames
        self._on_change = on_change
        self._interfaces = Interfaces()
        self._seen: dict[Nic, tuple[Interface | None, Link | None]] = {}
        self._retired: list[Link] = []
        try:
            for change in self._scan():
                change()
        except PermissionError:
            raise SsicdError("cannot open a packet socket: run as root or with CAP_NET_RAW") from None

    def run(self) -> None:
        while True:
            select.select([self._interfaces], [], [], RESCAN_SECONDS)
            self._interfaces.clear()
            for change in self._scan():
                self._loop.call_soon(change)
            while self._retired:
                self._retired.pop().close()

    def _scan(self) -> list[Callable[[], None]]:
        changes: list[Callable[[], None]] = []
        for nic in self._nics:
            found = self._interfaces.look_up(nic.name)
            known, link = self._seen.get(nic, (None, None))
            if not (found and known and found.identity == known.identity and link):
                link = found and self._open(nic, found)
            if self._seen.get(nic) != (found, link):
                self._seen[nic] = found, link
                changes.append(partial(self._apply, nic, found, link))
        return changes

    def _open(self, nic: Nic, interface: Interface) -> Link | None:
        if interface.hardware not in (ARPHRD_ETHER, ARPHRD_RADIOTAP):
            log.warning(
                "%s is neither an Ethernet-like interface nor a monitor, so it cannot be a path", nic.name
            )
            return None
        address = nic.config.mac or interface.mac
        try:
            if interface.hardware == ARPHRD_RADIOTAP:
                return MonitorLink(nic.name, address, nic.config.rate, nic.drops, nic.heard)
            if address != interface.mac:
                log.warning(
                    "%s has the address %s, not its `mac`; correct that", nic.name, interface.mac.hex(":")
                )
            return RawLink(nic.name, address, nic.drops)
        except OSError as error:
            if isinstance(error, PermissionError) and not self.is_alive():
                raise
            log.warning("cannot open %s: %s", nic.name, error.strerror)
            return None

    def _apply(self, nic: Nic, interface: Interface | None, link: Link | None) -> None:
        if link is not nic.link:
            if nic.link:
                self._on_frames(nic)
                self._loop.forget(nic.link.fileno())
                self._retired.append(nic.link)
            if link:
                self._loop.watch(link.fileno(), partial(self._on_frames, nic))
        before, nic.interface, nic.link = nic.state, interface, link
        if interface is None or link is None:
            nic.state = "absent" if interface is None else "unusable"
        else:
            nic.state = "up" if interface.carrier else "no carrier" if interface.up else "down"
        if nic.state == "up" != before:
            log.info("%s is up", nic.name)
        elif nic.state != "up" and (before == "up" or not self.is_alive()):
            log.warning("%s: %s; it joins by itself once it is up", nic.name, nic.state)
        self._on_change(nic)
