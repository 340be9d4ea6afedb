"""The TUN device through which programs reach the tunnel."""

import errno
import os
import socket
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network

import pytun
from pyroute2 import IPRoute, NetlinkError

from ssicd.config.model import Tun
from ssicd.errors import SsicdError

_IFA_F_NODAD = 0x02
_QUEUE_PACKETS = 1000
_CURES = {
    errno.EPERM: "run as root or with CAP_NET_ADMIN and CAP_NET_RAW, as the systemd unit does",
    errno.EACCES: "this user may not open /dev/net/tun; run as root, as the systemd unit does",
    errno.ENOENT: "/dev/net/tun is missing; `modprobe tun`, or pass it into the container",
    errno.EBUSY: "another program has it; is ssicd running already?",
    errno.EINVAL: "an interface of another kind has that name; choose another `tun.name`",
}


class TunDevice:
    """Gone, with its addresses and routes, when closed."""

    def __init__(self, config: Tun, mtu: int, behind_peers: Iterable[IPv4Network | IPv6Network]) -> None:
        self.name = config.name
        try:
            self._device = pytun.TunTapDevice(config.name, pytun.IFF_TUN | pytun.IFF_NO_PI)
        except pytun.Error as error:
            cause = _CURES.get(error.args[0], str(error.args[-1]))
            raise SsicdError(f"cannot create the TUN device {config.name}: {cause}") from None
        self.fd: int = self._device.fileno()
        os.set_blocking(self.fd, False)
        try:
            self._configure(config, mtu, behind_peers)
        except SsicdError:
            self.close()
            raise

    def _configure(self, config: Tun, mtu: int, networks: Iterable[IPv4Network | IPv6Network]) -> None:
        index, step = socket.if_nametoindex(self.name), "bring it up"
        try:
            with IPRoute() as netlink:
                netlink.link("set", index=index, mtu=mtu, txqlen=_QUEUE_PACKETS, state="up")
                for own in config.addresses:
                    step = f"give it the address {own}" + " (is IPv6 disabled?)" * (own.version == 6)
                    prefix = own.network.prefixlen
                    netlink.addr(
                        "replace", index=index, address=str(own.ip), prefixlen=prefix, flags=_IFA_F_NODAD
                    )
                for network in networks:
                    if not any(_within(network, own.network) for own in config.addresses):
                        step = f"route {network} to it"
                        family = socket.AF_INET if network.version == 4 else socket.AF_INET6
                        source = str(config.facing(network.network_address).ip)
                        netlink.route("add", dst=str(network), oif=index, family=family, prefsrc=source)
        except NetlinkError as error:
            cause = "there is such a route already" if error.code == errno.EEXIST else os.strerror(error.code)
            raise SsicdError(f"{self.name}: cannot {step}: {cause}") from None

    def set_mtu(self, mtu: int) -> None:
        self._device.mtu = mtu

    def close(self) -> None:
        self._device.close()


def _within(inner: IPv4Network | IPv6Network, outer: IPv4Network | IPv6Network) -> bool:
    return inner.network_address in outer and inner.prefixlen >= outer.prefixlen
