"""Cables between a testbed's nodes that can drop, delay, change, repeat or redirect any VC frame."""

import heapq
import select
import socket
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count

from ssicd.testbed.nodes import Testbed
from ssicd.vc.header import ETHERTYPE

ETHERNET_HEADER = 14

Rule = Callable[[str, bytes], Iterable[tuple[float, str, bytes]]]
"""Decides what becomes of a VC frame, given the NIC that it is going to and the frame.

It returns what is to arrive instead, each as a delay in seconds, a NIC and a frame.
"""


def faithful(nic: str, frame: bytes) -> list[tuple[float, str, bytes]]:
    """The rule that delivers every frame at once and unchanged."""
    return [(0, nic, frame)]


class Wire(threading.Thread):
    """A thread that forwards frames between the nodes as its `rule` says.

    It runs from its creation until the testbed is closed.
    """

    def __init__(self, bed: Testbed, paths: int | None = None) -> None:
        """Connect the first `paths` paths, or all of them."""
        super().__init__(daemon=True)
        self.rule: Rule = faithful
        ends = [list(host.macs.items())[:paths] for host in bed.hosts]
        bed.plug_into_air(paths)
        self._sockets: dict[str, socket.socket] = {}
        self._headers: dict[str, bytes] = {}
        self._leads_to: dict[socket.socket, str] = {}
        for (nic, mac), (far_nic, far_mac) in [*zip(*ends, strict=True), *zip(*ends[::-1], strict=True)]:
            link = self._sockets[nic] = bed.air.socket(socket.AF_PACKET, socket.SOCK_RAW)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            link.bind((nic, ETHERTYPE))
            self._headers[nic] = bytes.fromhex((mac + far_mac).replace(":", "")) + ETHERTYPE.to_bytes(2)
            self._leads_to[link] = far_nic
        self._closed = threading.Event()
        bed.resources.callback(self._close)
        self.start()

    def inject(self, nic: str, frame: bytes) -> None:
        """Deliver a frame to this NIC, as if the NIC at the other end had sent it."""
        with suppress(OSError):  # it is down
            self._sockets[nic].send(self._headers[nic] + frame)

    def run(self) -> None:
        due: list[tuple[float, int, str, bytes]] = []  # a heap
        order = count()
        while not self._closed.is_set():
            timeout = max(due[0][0] - time.monotonic(), 0) if due else 0.1
            for link in select.select(list(self._leads_to), [], [], timeout)[0]:
                with suppress(OSError):
                    for delay, nic, frame in self.rule(
                        self._leads_to[link], link.recv(1 << 14)[ETHERNET_HEADER:]
                    ):
                        heapq.heappush(due, (time.monotonic() + delay, next(order), nic, frame))
            while due and due[0][0] <= time.monotonic():
                self.inject(*heapq.heappop(due)[2:])

    def _close(self) -> None:
        self._closed.set()
        self.join()
        for link in self._leads_to:
            link.close()
