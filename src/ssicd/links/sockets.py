"""What all sockets that carry VC frames share."""

import errno
import socket
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

from ssicd import native

Arrival: TypeAlias = tuple[bytes, bytes]
"""A sender's address, as `send` takes it, and its VC frame."""

_BUFFER = 2 << 20
_SO_RCVBUFFORCE = 33
_SOL_PACKET, _PACKET_IGNORE_OUTGOING = 263, 23
_SEND_FAILURES = {
    errno.EAGAIN: "queue_full",
    errno.ENOBUFS: "queue_full",
    errno.ENETDOWN: "link_down",
    errno.ENXIO: "link_down",
    errno.ENODEV: "link_down",
    errno.ENETUNREACH: "unreachable",
    errno.EHOSTUNREACH: "unreachable",
    errno.EMSGSIZE: "too_big",
}


def send_failure(error: int) -> str:
    return _SEND_FAILURES.get(error, "send_error")


class Socket(ABC):
    """Never blocks, and reads at most 64 frames at a time, so that no path can hold up another.

    Opening and closing take milliseconds: keep them off the data loop.
    """

    def __init__(self, family: socket.AddressFamily, kind: socket.SocketKind, drops: Counter[str]) -> None:
        self._drops = drops
        self._socket = socket.socket(family, kind | socket.SOCK_NONBLOCK, 0)
        self.fd = self._socket.fileno()
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
        except PermissionError:  # in a user namespace, where net.core.rmem_max is the limit
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)

    def close(self) -> None:
        self._socket.close()

    @contextmanager
    def _setting_up(self) -> Iterator[socket.socket]:
        try:
            yield self._socket
        except OSError:
            self.close()
            raise

    @abstractmethod
    def envelope(self, peer: bytes) -> tuple[bytes, bytes]:
        """What goes before each frame for this peer, and the socket address to send it to."""

    def send(self, peer: bytes, frames: list[bytes]) -> int:
        """Returns how many went."""
        prefix, address = self.envelope(peer)
        errors = native.send_frames(self.fd, address, prefix, frames)
        for error in errors:
            self._drops[send_failure(error)] += 1
        return len(frames) - len(errors)


class PacketSocket(Socket):
    def __init__(self, name: str, protocol: int, drops: Counter[str]) -> None:
        super().__init__(socket.AF_PACKET, socket.SOCK_RAW, drops)
        with self._setting_up() as fresh:
            fresh.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
            fresh.bind((name, protocol))
