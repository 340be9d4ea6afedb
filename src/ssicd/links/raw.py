"""VC frames as Ethernet frames on a packet socket."""

import errno
import socket
from collections import Counter

from ssicd.vc.frame import MAX_PAYLOAD, OVERHEAD
from ssicd.vc.header import ETHERTYPE

BATCH = 64
"""Frames read at a time, so that one busy path cannot starve the others."""

_HEADER = 14
_MAX_FRAME = _HEADER + OVERHEAD + MAX_PAYLOAD
_RECEIVE_BUFFER = 2 << 20
_SO_RCVBUFFORCE = 33
_SEND_FAILURES = {
    errno.EAGAIN: "queue_full",
    errno.ENOBUFS: "queue_full",
    errno.ENETDOWN: "link_down",
    errno.ENXIO: "link_down",
    errno.EMSGSIZE: "too_big",
}


class RawLink:
    """Never blocks. Opening and closing do, for milliseconds: keep them off the data loop."""

    def __init__(self, name: str, mac: bytes, drops: Counter[str]) -> None:
        self.mac = mac
        self._drops = drops
        self._tail = mac + ETHERTYPE.to_bytes(2, "big")
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        try:
            try:
                self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
            except PermissionError:  # in a user namespace, where net.core.rmem_max is the limit
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            self._socket.bind((name, ETHERTYPE))
        except OSError:
            self._socket.close()
            raise

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, peer_mac: bytes, frame: bytes) -> bool:
        try:
            self._socket.send(peer_mac + self._tail + frame)
        except OSError as error:
            self._drops[_SEND_FAILURES.get(error.errno or 0, "send_error")] += 1
            return False
        return True

    def receive(self) -> list[bytes]:
        frames = []
        try:
            for _ in range(BATCH):
                frame = self._socket.recv(_MAX_FRAME)
                if frame.startswith(self.mac):
                    frames.append(frame[_HEADER:])
                else:
                    self._drops["other_address"] += 1
        except OSError:  # no more; or the interface went down, which its watcher sees too
            pass
        return frames

    def close(self) -> None:
        self._socket.close()
