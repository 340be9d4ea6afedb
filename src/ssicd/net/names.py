"""Looks up a peer's host name, also while the name servers are routed into a tunnel or a NIC that is dead."""

import socket
import threading
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from ssicd.net.addresses import bound_socket
from ssicd.net.udp import IpAddress

HEAD_START = 1.0
"""Seconds for which the system's resolver is asked alone."""
QUERY_SECONDS = 2.0

_RESOLVER_FILES = ("/etc/resolv.conf", "/run/systemd/resolve/resolv.conf")


class Detour(NamedTuple):
    """The way to ask a name server through one NIC, whatever the routes say."""

    server: IpAddress
    nic: str
    source: IpAddress


def name_servers() -> list[IpAddress]:
    """The machine's name servers, with those behind the stub of systemd-resolved."""
    servers = []
    for path in _RESOLVER_FILES:
        with suppress(OSError):
            for words in map(str.split, Path(path).read_text(errors="replace").splitlines()):
                with suppress(ValueError):
                    if len(words) > 1 and words[0] == "nameserver":
                        servers.append(ip_address(words[1].partition("%")[0]))
    return [server for server in dict.fromkeys(servers) if not server.is_loopback]


def look_up(name: str, detours: Sequence[Detour] = ()) -> list[IpAddress]:
    """The name's addresses, IPv6 first, or none. This can take as long as the system's resolver does."""
    found: list[IpAddress] = []
    system = threading.Thread(target=lambda: found.extend(_ask_system(name)), name="resolver", daemon=True)
    system.start()
    system.join(HEAD_START)
    direct = [] if found else next(filter(None, (_ask_directly(name, one) for one in detours)), [])
    if not direct:
        system.join()
    usable = {
        one for one in direct or found if not (one.is_loopback or one.is_multicast or one.is_unspecified)
    }
    return sorted(usable, key=lambda one: (-one.version, one.packed))


def _ask_system(name: str) -> list[IpAddress]:
    try:
        entries = socket.getaddrinfo(name, None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        return []
    return [ip_address(str(entry[4][0]).partition("%")[0]) for entry in entries]


def _ask_directly(name: str, detour: Detour) -> list[IpAddress]:
    from dns import exception, message, query

    found = []
    for kind in ("A", "AAAA"):
        with (
            suppress(OSError, exception.DNSException),
            bound_socket(detour.nic, detour.server, detour.source) as link,
        ):
            link.setblocking(False)
            question = message.make_query(name, kind)
            answer = query.udp(question, str(detour.server), QUERY_SECONDS, ignore_unexpected=True, sock=link)
            if isinstance(answer, message.QueryMessage):
                found += [ip_address(record.address) for record in answer.resolve_chaining().answer or ()]
    return found
