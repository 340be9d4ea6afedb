"""Traffic both ways through faults that leave each packet one good copy: `soak.py [MINUTES]`."""

import random
import signal
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from pathlib import Path

from ssicd.config.key_file import write_key
from ssicd.testbed import traffic
from ssicd.testbed.nodes import Host, Testbed
from ssicd.testbed.wire import Wire

PER_SECOND = 400
MINUTES = 20
"""Memory grows by several megabytes in the first ten, so only the second half is judged."""
MAX_MB, MAX_GROWTH_MB = 150, 2


class Chaos:
    """One of two paths, chosen for each frame, carries it faithfully; on the other anything may happen."""

    def __init__(self) -> None:
        self._random = random.Random(1)
        self._recorded = [b""] * 4096

    def __call__(self, nic: str, frame: bytes) -> list[tuple[float, str, bytes]]:
        if zlib.adler32(frame) % 2 == int(nic[1]) % 2:
            return [(0, nic, frame)]
        draw, cut = self._random, self._random.randrange(len(frame))
        self._recorded[draw.randrange(len(self._recorded))] = frame
        return draw.choice(
            [
                [],
                [(0, nic, frame[:cut])],
                [(0, nic, frame[:cut] + bytes([frame[cut] ^ 1]) + frame[cut + 1 :])],
                [(draw.uniform(0, 3), nic, frame)],
                [(0, nic, frame)] * 3,
                [(0, "ba"["ab".index(nic[0])] + nic[1], frame)],
                [(0, nic, draw.choice(self._recorded))],
                [(0, nic, draw.randbytes(cut)), (0, nic, frame[:101] + draw.randbytes(cut)[101:])],
            ]
        )


def upsets(bed: Testbed):
    """Each step is a fault on the third path, or a chore of an operator."""
    for number in cycle(range(1000)):
        bed.plug([2])
        for words in ("set a3 down", "set a3 up", "set a3 mtu 1400", "delete a3"):
            yield bed.a.namespace.run(["ip", "link", *words.split()])
        old, new = bed.a.config["connections"][0]["key_file"], f"{number}.key"
        write_key(bed.folder / new)
        for keys in ([old, new], [new, old], new):
            for host in bed.hosts:
                host.config["connections"][0]["key_file"] = keys
                host.write_config()
                yield host.process.send_signal(signal.SIGHUP)


def resident_mb(host: Host) -> float:
    return int(Path(f"/proc/{host.process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


def main(minutes: float) -> bool:
    with Testbed(paths=3) as bed, ThreadPoolExecutor() as pool:
        Wire(bed, paths=2).rule = Chaos()
        bed.start()
        count, memory = int(60 * minutes * PER_SECOND), []
        flows = [pool.submit(traffic.udp, *ends, count, PER_SECOND) for ends in (bed.hosts, bed.hosts[::-1])]
        for _ in upsets(bed):
            time.sleep(1)
            drops = bed.b.status()["connections"][0]["drops"]
            memory.append(max(map(resident_mb, bed.hosts)))
            if all(flow.done() for flow in flows):
                break
        results = [flow.result() for flow in flows]
    halfway = memory[len(memory) // 2]
    print(*results, f"{len(memory)} upsets; dropped by b: {drops}", sep="\n")
    print(f"memory: {halfway:.1f} MB halfway, {memory[-1]:.1f} MB at the end")
    flat = memory[-1] < min(halfway + MAX_GROWTH_MB, MAX_MB)
    return flat and all(result == (count, count, 0, 0) for result in results)


if __name__ == "__main__":
    sys.exit(not main(float(sys.argv[1]) if sys.argv[1:] else MINUTES))
