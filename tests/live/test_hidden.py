from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ssicd

from ssicd.sim import traffic
from ssicd.sim.channel import Channel
from ssicd.sim.testbed import wait_until

PACKETS = 8


@pytest.mark.parametrize("collisions", [True, False])
def test_two_hidden_senders_whose_duplicates_collide_on_both_paths(bed, collisions):
    c = bed.add_hidden_sender()
    bed.open_air([Channel(25)] * 2, "24", seed=1)
    bed.b.config["recovery"] = {"collisions": collisions, "cpu_percent": 100}
    bed.start()
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda host: traffic.send_udp(host, bed.b.address, PACKETS, 2), (bed.a, c)))

    def delivered():
        return [connection["delivered"] for connection in bed.b.status()["connections"]]

    if collisions:
        wait_until(lambda: min(delivered()) >= PACKETS - 2, "the packets")
        assert bed.b.status()["recovery"]["collisions"]["decoded"] >= 2 * (PACKETS - 2)
        assert "decoded" in ssicd("status", "-c", bed.b.config_path).stdout
    else:
        assert (
            delivered() == [0, 0]
            and bed.b.status()["nics"]["b1"]["receiver"]["counts"]["damaged"] >= PACKETS - 2
        )
