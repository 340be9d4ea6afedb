"""Round trip and TCP goodput over two keyed paths, beside fastd over one. Needs fastd, ping and iperf3."""

import json
import re
import subprocess
import time
from statistics import median

from ssicd.testbed.nodes import Testbed

FASTD_ADDRESS = "192.168.12.2"
ROUNDS = 5


def start_fastd(bed: Testbed) -> None:
    keys = [bed.air.run(["fastd", "--generate-key"]).split()[1::2] for _ in bed.hosts]
    for own, remote in ((1, ""), (0, "remote 192.168.11.2:10000;")):  # b listens before a calls
        host, number = bed.hosts[own], own + 1
        host.namespace.run(["ip", "address", "add", f"192.168.11.{number}/24", "dev", f"{host.name}1"])
        config = bed.folder / f"fastd-{host.name}.conf"
        config.write_text(f"""
            log level error; mode tun; interface "fastd0"; mtu 1380; method "salsa2012+umac";
            bind 192.168.11.{number}:10000; secret "{keys[own][0]}";
            on up "ip address add 192.168.12.{number}/24 dev fastd0; ip link set fastd0 up";
            peer "far" {{ key "{keys[1 - own][1]}"; {remote} }}
        """)
        host.namespace.start(["fastd", "--config", config])
        time.sleep(1)


def round_trips_ms(bed: Testbed, address: str, interval: float) -> list[float]:
    report = bed.a.namespace.run(["ping", "-n", f"-c{max(int(1 / interval), 10)}", f"-i{interval}", address])
    return [float(ms) for ms in re.findall(r"time=([\d.]+)", report)]


def goodput_mbps(bed: Testbed, address: str) -> list[float]:
    report = json.loads(bed.a.namespace.run(["iperf3", "--json", "--time=2", "--client", address]))
    return [report["end"]["sum_received"]["bits_per_second"] / 1e6]


def main() -> None:
    with Testbed() as bed:
        bed.plug()
        bed.start()
        start_fastd(bed)
        bed.b.namespace.start(["iperf3", "--server"], stdout=subprocess.DEVNULL)
        measures = {
            "round trip in ms, a ping every 10 ms": lambda address: round_trips_ms(bed, address, 0.01),
            "round trip in ms, a ping every 200 ms": lambda address: round_trips_ms(bed, address, 0.2),
            "TCP goodput in Mb/s": lambda address: goodput_mbps(bed, address),
        }
        for name, measure in measures.items():
            values: dict[str, list[float]] = {bed.b.address: [], FASTD_ADDRESS: []}
            for address in list(values) * ROUNDS:
                values[address] += measure(address)
            ours, fastd = map(median, values.values())
            print(f"median {name}: ssicd {ours:.3g}, fastd {fastd:.3g}")


if __name__ == "__main__":
    main()
