"""The TUN device through which programs reach the tunnel."""

import errno
import fcntl
import os
import socket
import threading
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Interface, IPv6Interface

import pytun
from pyroute2 import IPRoute, NetlinkError

from ssicd.config.model import MIN_IPV6_MTU, Config
from ssicd.errors import SsicdError
from ssicd.native.packet import write_tun
from ssicd.net.routes import Network, Route, tunnel_routes

_IFA_F_NODAD = 0x02
_IFF_VNET_HDR = 0x4000
_TUNSETOFFLOAD, _CHECKSUMS_AND_TCP_SEGMENTS = 0x400454D0, 0x07
_QUEUE_PACKETS = 1000
_CURES = {
    errno.EPERM: "run as root or with CAP_NET_ADMIN and CAP_NET_RAW, as the systemd unit does",
    errno.EACCES: "this user may not open /dev/net/tun; use sudo, or the systemd unit",
    errno.ENOENT: "/dev/net/tun is missing; `modprobe tun`, or pass it into the container",
    errno.EBUSY: "another program has it; is ssicd running already?",
    errno.EINVAL: "an interface of another kind has that name; choose another `tun.name`",
}


class TunDevice:
    """A TUN device. Closing it removes it, with its addresses and routes."""

    def __init__(self, name: str) -> None:
        self.name = name
        try:
            self._device = pytun.TunTapDevice(name, pytun.IFF_TUN | pytun.IFF_NO_PI | _IFF_VNET_HDR)
        except pytun.Error as error:
            cause = _CURES.get(error.args[0], str(error.args[-1]))
            raise SsicdError(f"cannot create the TUN device {name}: {cause}") from None
        self.fd: int = self._device.fileno()
        os.set_blocking(self.fd, False)
        fcntl.ioctl(self.fd, _TUNSETOFFLOAD, _CHECKSUMS_AND_TCP_SEGMENTS)
        self._config: Config | None = None
        self._changing = threading.Lock()

    def write(self, packets: list[bytes]) -> int:
        """Write packets, and return how many were refused because the device is down or they are not IP."""
        return write_tun(self.fd, packets)

    def configure(self, config: Config) -> None:
        """Bring the device up, with the configured addresses and routes in place of earlier ones.

        This is slow. If it fails, the earlier ones are put back and SsicdError is raised.
        """
        with self._changing, IPRoute() as netlink:
            index = socket.if_nametoindex(self.name)
            mtu = self._device.mtu
            if mtu < MIN_IPV6_MTU and config.tun.has_ipv6:
                self.set_mtu(MIN_IPV6_MTU)  # below that, the kernel takes no IPv6 address
                netlink.flush_addr(index=index, family=socket.AF_INET6)  # it has just made itself one
            # No link-local address: a peer would refuse what is sent from it.
            with suppress(NetlinkError):
                no_address = {"attrs": [("AF_INET6", {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", 1)]})]}
                netlink.link("set", index=index, af_spec=no_address)
            if self._config is None:
                netlink.link("set", index=index, txqlen=_QUEUE_PACKETS, state="up")
            try:
                self._change(netlink, index, self._config, config)
            except SsicdError:
                if self._config:
                    self._change(netlink, index, config, self._config)
                    self.set_mtu(mtu)
                raise
            self._config = config

    def restore(self, netlink: IPRoute, addresses: Collection[object], routes: Collection[Route]) -> bool:
        """Put back the addresses and routes that are missing from those given, and return whether any was.

        Linux removes them when the device goes down. Raises SsicdError.
        """
        with self._changing:
            assert self._config
            present = {route.network for route in routes if route.interface == self.name}
            is_whole = all(own.ip in addresses for own in self._config.tun.addresses)
            if is_whole and present >= tunnel_routes(self._config).keys():
                return False
            return self._change(netlink, socket.if_nametoindex(self.name), None, self._config)

    def _change(self, netlink: IPRoute, index: int, old: Config | None, new: Config) -> bool:
        """Remove what only `old` has, and add what the device lacks. Returns whether it lacked anything."""

        def address(action: str, own: IPv4Interface | IPv6Interface) -> None:
            netlink.addr(
                action, index=index, address=str(own.ip), prefixlen=own.network.prefixlen, flags=_IFA_F_NODAD
            )

        def route(action: str, network: Network, **more: str) -> None:
            family = socket.AF_INET if network.version == 4 else socket.AF_INET6
            netlink.route(action, dst=str(network), oif=index, family=family, **more)

        routes, had, added = tunnel_routes(new), tunnel_routes(old) if old else {}, False
        for own in set(old.tun.addresses if old else ()) - set(new.tun.addresses):
            with suppress(NetlinkError):  # it has gone already
                address("del", own)
        for network, _ in had.items() - routes.items():
            with suppress(NetlinkError):
                route("del", network)
        steps = {
            f"give it the address {own}" + " (is IPv6 disabled?)" * (own.version == 6): partial(
                address, "add", own
            )
            for own in new.tun.addresses
        }
        # Appending leaves another interface's equal route alone. It wins, and the log says so.
        steps |= {
            f"route {one} to it": partial(route, "append", one, prefsrc=source)
            for one, source in routes.items()
        }
        for step, take in steps.items():
            try:
                take()
                added = True
            except NetlinkError as error:
                if error.code != errno.EEXIST:
                    raise SsicdError(f"{self.name}: cannot {step}: {os.strerror(error.code)}") from None
        return added

    def set_mtu(self, mtu: int) -> None:
        self._device.mtu = mtu

    def close(self) -> None:
        self._device.close()
