"""TCP goodput and the round trip over two cables that lose nothing, with and without repair.

It needs ping and iperf3. The networks are up together and take turns.
"""

import subprocess
from contextlib import ExitStack
from operator import truediv
from statistics import median

from versus import goodput_mbps, round_trips_ms

from ssicd.testbed.nodes import Testbed

REPAIRS = {
    "no repair": None,
    "retransmission": {"deadline_ms": 60},
    "with parity 0.05": {"deadline_ms": 60, "parity": 0.05},
    "with parity 0.15": {"deadline_ms": 60, "parity": 0.15},
}
ROUNDS = 7


def main() -> None:
    goodputs: dict[str, list[float]] = {name: [] for name in REPAIRS}
    times: dict[str, list[float]] = {name: [] for name in REPAIRS}
    with ExitStack() as stack:
        beds = {name: stack.enter_context(Testbed()) for name in REPAIRS}
        for name, bed in beds.items():
            for host in bed.hosts:
                host.config["connections"][0]["repair"] = REPAIRS[name]
            bed.plug()
            bed.start()
            bed.b.namespace.start(["iperf3", "--server"], stdout=subprocess.DEVNULL)
        for name, bed in list(beds.items()) * ROUNDS:
            times[name] += round_trips_ms(bed, bed.b.address, 0.01)
            goodputs[name] += goodput_mbps(bed, bed.b.address)
        counts = {name: bed.a.status()["connections"][0]["repair"] or {} for name, bed in beds.items()}
    for name in REPAIRS:
        kept = median(map(truediv, goodputs[name], goodputs["no repair"]))
        print(
            f"{name}: {median(goodputs[name]):.0f} Mb/s, {kept:.2f} of the same round without repair; "
            f"round trip {median(times[name]):.3f} ms; {counts[name].get('parity_frames', 0)} parity frames, "
            f"and none for {counts[name].get('parity_skipped', 0)} packets"
        )


if __name__ == "__main__":
    main()
