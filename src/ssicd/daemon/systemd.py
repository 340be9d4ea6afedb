"""systemd's notification protocol, for a service of Type=notify."""

import contextlib
import os
import socket


def notify(message: str) -> None:
    """Send systemd a message such as READY=1. Outside such a service, do nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as link:
            link.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
