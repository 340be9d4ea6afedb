"""Waits for the kernel to report a change in the network's set-up."""

import os
import select
import socket
from contextlib import suppress

LINKS = 0x1
ADDRESSES_AND_ROUTES = 0x10 | 0x40 | 0x80 | 0x100 | 0x400 | 0x40000  # and rules, of IPv4 and of IPv6


class Notices:
    """A subscription to some of rtnetlink's groups. Looking again is simpler than reading the notices."""

    def __init__(self, groups: int) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        self._socket.bind((0, groups))
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)

    def wait(self, seconds: float) -> None:
        """Return once something has changed since the last call, `ring` was called, or the time is up."""
        waiting = select.poll()
        for fd in (self._socket.fileno(), self._bell):
            waiting.register(fd, select.POLLIN)
        waiting.poll(1000 * seconds)
        with suppress(BlockingIOError):
            os.eventfd_read(self._bell)
        with suppress(OSError):
            while self._socket.recv(1):
                pass

    def ring(self) -> None:
        """End a wait, from any thread."""
        os.eventfd_write(self._bell, 1)
