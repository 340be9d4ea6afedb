"""A program that joins namespaces with veth pairs. Run it inside one of them, with a JSON list of cables.

A cable is two ends, and an end is [pid of the namespace, interface name, MAC address].
"""

import json
import sys
from typing import Any

from pyroute2 import IPRoute, netns


def enter(pid: int) -> None:
    """Move this process into the network namespace of the process `pid`."""
    netns.setns(f"/proc/{pid}/ns/net", flags=0, fork=False)


def main(cables: list[Any]) -> None:
    for (pid, name, mac), (far_pid, far_name, far_mac) in cables:
        enter(pid)
        with IPRoute() as netlink:
            far = {"ifname": far_name, "address": far_mac, "net_ns_pid": far_pid}
            netlink.link("add", kind="veth", ifname=name, address=mac, peer=far)
    for pid, name, _ in (end for cable in cables for end in cable):
        enter(pid)
        with IPRoute() as netlink:
            for interface in ("lo", name):
                netlink.link("set", index=netlink.link_lookup(ifname=interface)[0], state="up")


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
