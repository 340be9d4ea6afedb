"""Round trip and TCP goodput beside fastd and wireguard-go, which have one path each.

It needs fastd, wg, ping, iperf3, and a wireguard-go with TUN offloads, such as that of Debian 13.
WIREGUARD_GO in the environment may name that program.
"""

import json
import os
import re
import subprocess
import time
from pathlib import Path
from statistics import median

from ssicd.testbed.nodes import Testbed

RIVALS = {"fastd": "192.168.12.2", "wireguard-go": "192.168.13.2"}
ROUNDS = 3


def start_fastd(bed: Testbed) -> None:
    keys = [bed.air.run(["fastd", "--generate-key"]).split()[1::2] for _ in bed.hosts]
    for own, remote in ((1, ""), (0, "remote 10.0.1.2:10000;")):  # b listens before a calls
        host, number = bed.hosts[own], own + 1
        config = bed.folder / f"fastd-{host.name}.conf"
        config.write_text(f"""
            log level error; mode tun; interface "fastd0"; mtu 1380; method "salsa2012+umac";
            bind 10.0.1.{number}:10000; secret "{keys[own][0]}";
            on up "ip address add 192.168.12.{number}/24 dev fastd0; ip link set fastd0 up";
            peer "far" {{ key "{keys[1 - own][1]}"; {remote} }}
        """)
        host.namespace.start(["fastd", "--config", config])
        time.sleep(1)


def start_wireguard(bed: Testbed) -> None:
    secrets = [bed.folder / f"wg-{host.name}" for host in bed.hosts]
    for path in secrets:
        path.write_text(bed.air.run(["wg", "genkey"]))
    for own, host in enumerate(bed.hosts):
        name, far = f"wg{host.name}{os.getpid()}", 2 - own
        host.namespace.start(
            [os.environ.get("WIREGUARD_GO", "wireguard-go"), "-f", name],
            stderr=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
        )
        bed.resources.callback(Path(f"/run/wireguard/{name}.sock").unlink, missing_ok=True)
        time.sleep(1)
        script = f"""
            wg set {name} listen-port 51820 private-key {secrets[own]} \\
                peer "$(wg pubkey < {secrets[1 - own]})" allowed-ips 0.0.0.0/0 endpoint 10.0.1.{far}:51820
            ip address add 192.168.13.{own + 1}/24 dev {name}; ip link set {name} up
        """
        host.namespace.run(["sh", "-ec", script])


def round_trips_ms(bed: Testbed, address: str, interval: float) -> list[float]:
    report = bed.a.namespace.run(["ping", "-n", f"-c{max(int(1 / interval), 10)}", f"-i{interval}", address])
    return [float(ms) for ms in re.findall(r"time=([\d.]+)", report)]


def goodput_mbps(bed: Testbed, address: str) -> list[float]:
    report = json.loads(bed.a.namespace.run(["iperf3", "--json", "--time=2", "--client", address]))
    return [report["end"]["sum_received"]["bits_per_second"] / 1e6]


def compare(paths: int, over_udp: bool) -> None:
    with Testbed(paths) as bed:
        bed.plug()
        for own, host in enumerate(bed.hosts, 1):
            for path, pair in enumerate(host.config["connections"][0]["pairs"], 1):
                host.namespace.run(["ip", "address", "add", f"10.0.{path}.{own}/24", "dev", pair["nic"]])
                if over_udp:
                    pair |= {"peer_mac": None, "port": 4755, "peer_endpoint": f"10.0.{path}.{3 - own}:4755"}
        bed.start()
        start_fastd(bed)
        start_wireguard(bed)
        bed.b.namespace.start(["iperf3", "--server"], stdout=subprocess.DEVNULL)
        measures = {
            "round trip in ms": lambda address: round_trips_ms(bed, address, 0.01),
            "TCP goodput in Mb/s": lambda address: goodput_mbps(bed, address),
        }
        tunnels = {"ssicd": bed.b.address} | RIVALS
        for what, measure in measures.items():
            values: dict[str, list[float]] = {name: [] for name in tunnels}
            for name in list(tunnels) * ROUNDS:
                values[name] += measure(tunnels[name])
            medians = ", ".join(f"{name} {median(some):.4g}" for name, some in values.items())
            print(f"{paths} {'UDP' if over_udp else 'raw'}, median {what}: {medians}")


def main() -> None:
    for paths, over_udp in ((1, True), (2, True), (2, False)):
        compare(paths, over_udp)


if __name__ == "__main__":
    main()
