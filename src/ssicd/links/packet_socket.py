"""A packet socket on one interface."""

import errno
import socket
from collections import Counter

BATCH = 64
"""Frames read at a time, so that one busy path cannot starve the others."""

_MAX_FRAME = 1 << 14
_RECEIVE_BUFFER = 2 << 20
_SO_RCVBUFFORCE = 33
_SOL_PACKET, _PACKET_IGNORE_OUTGOING = 263, 23
_SEND_FAILURES = {
    errno.EAGAIN: "queue_full",
    errno.ENOBUFS: "queue_full",
    errno.ENETDOWN: "link_down",
    errno.ENXIO: "link_down",
    errno.EMSGSIZE: "too_big",
}


class PacketSocket:
    """Never blocks. Opening and closing do, for milliseconds: keep them off the data loop."""

    def __init__(self, name: str, protocol: int, drops: Counter[str]) -> None:
        self._drops = drops
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        try:
            try:
                self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
            except PermissionError:  # in a user namespace, where net.core.rmem_max is the limit
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            self._socket.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
            self._socket.bind((name, protocol))
        except OSError:
            self._socket.close()
            raise

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def _write(self, frame: bytes) -> bool:
        try:
            self._socket.send(frame)
        except OSError as error:
            self._drops[_SEND_FAILURES.get(error.errno or 0, "send_error")] += 1
            return False
        return True

    def _read(self) -> list[bytes]:
        frames = []
        try:
            for _ in range(BATCH):
                frames.append(self._socket.recv(_MAX_FRAME))
        except OSError:  # no more; or the interface went down, which its watcher sees too
            pass
        return frames
