"""The round trip over two cables: plain, with `reorder_ms`, and with a radio on each NIC. Needs ping.

The three networks are up together and take turns. The radios get no samples.
"""

from contextlib import ExitStack
from statistics import median

from versus import round_trips_ms

from ssicd.testbed.nodes import Testbed

ROUNDS = 5


def main() -> None:
    with ExitStack() as stack:
        beds = {name: stack.enter_context(Testbed()) for name in ("plain", "reorder_ms", "radios")}
        for host in beds["reorder_ms"].hosts:
            host.config["connections"][0]["reorder_ms"] = 20
        for host in beds["radios"].hosts:
            for nic, settings in host.config["nics"].items():
                settings["receiver"] = {"device": "zmq", "address": f"ipc://{beds['radios'].folder}/{nic}"}
        for bed in beds.values():
            bed.plug()
            bed.start()
        times: dict[str, list[float]] = {name: [] for name in beds}
        for name, bed in list(beds.items()) * ROUNDS:
            times[name] += round_trips_ms(bed, bed.b.address, 0.01)
    print("median round trip:", ", ".join(f"{name} {median(ms):.3f} ms" for name, ms in times.items()))


if __name__ == "__main__":
    main()
