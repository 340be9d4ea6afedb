"""CPU time a packet, in both daemons together, with one connection and with 250.

The traffic is the same in both cases: 250 pairs of addresses take turns, packet by packet.
"""

import socket
from contextlib import ExitStack
from itertools import cycle, islice
from pathlib import Path
from statistics import median

from ssicd.testbed.nodes import Host, Testbed, wait_until

MANY = 250
BURST = 64
"""Packets on their way at a time."""
ROUNDS, BURSTS = 15, 500


def cpu_seconds(host: Host) -> float:
    threads = Path(f"/proc/{host.process.pid}/task").glob("*/schedstat")
    return sum(int(path.read_text().split()[0]) for path in threads) / 1e9


class Network:
    def __init__(self, connections: int, stack: ExitStack) -> None:
        self.bed = bed = stack.enter_context(Testbed())
        for host, own, far in ((bed.a, 1, 2), (bed.b, 2, 1)):
            (first,) = host.config["connections"]
            host.config["tun"]["addresses"] = [f"10.{own}.255.1/8"]
            host.config["connections"] = [
                first | {"vci": number, "peer": f"10.{far}.0.{number + 1}"} for number in range(connections)
            ]
            host.config["connections"][0]["subnets"] = [f"10.{far}.0.0/24"]
        bed.plug()
        bed.start()
        wait_until(lambda: all(one["confirmed"] for one in bed.b.status()["connections"]), "all connections")
        for host, own in ((bed.a, 1), (bed.b, 2)):
            host.namespace.run(["ip", "route", "add", "local", f"10.{own}.0.0/24", "dev", "lo"])
        self.source, self.sink = (
            host.namespace.socket(socket.AF_INET, socket.SOCK_DGRAM) for host in bed.hosts
        )
        self.sink.bind(("", 4001))
        self.sink.settimeout(5)

        def ends(number: int) -> tuple[list, tuple[str, int]]:
            origin = bytes(4) + socket.inet_aton(f"10.1.0.{number + 1}") + bytes(4)
            return [(socket.IPPROTO_IP, 8, origin)], (f"10.2.0.{number + 1}", 4001)  # 8 is IP_PKTINFO

        self.turns = cycle([ends(number) for number in range(MANY)])

    def microseconds_a_packet(self) -> float:
        before = sum(map(cpu_seconds, self.bed.hosts))
        for _ in range(BURSTS):
            for origin, destination in islice(self.turns, BURST):
                self.source.sendmsg([bytes(1200)], origin, 0, destination)
            for _ in range(BURST):
                self.sink.recv(2000)
        return 1e6 * (sum(map(cpu_seconds, self.bed.hosts)) - before) / (BURSTS * BURST)


def main() -> None:
    with ExitStack() as stack:
        networks = [Network(connections, stack) for connections in (1, MANY)]
        costs = [[network.microseconds_a_packet() for network in networks] for _ in range(ROUNDS)]
    one, many = map(median, zip(*costs, strict=True))
    ratio = median(later / first for first, later in costs)
    print(f"{one:.1f} µs with 1 connection, {many:.1f} µs with {MANY}; median ratio {ratio:.2f}")


if __name__ == "__main__":
    main()
