"""Repair between real daemons."""

import random
import signal

import pytest
from support import metrics, ssicd

from ssicd.channel.path import PathModel
from ssicd.testbed import traffic
from ssicd.testbed.nodes import wait_until
from ssicd.testbed.wire import Wire


def with_repair(bed, **repair):
    for host in bed.hosts:
        host.config["connections"][0]["repair"] = {"deadline_ms": 600} | repair


def about(host):
    return host.status()["connections"][0]


@pytest.mark.parametrize("parity", [0, 0.5])
def test_lossy_cables_lose_nothing_in_order_and_across_a_reload_and_a_restart(bed, parity):
    wire, chance = Wire(bed), random.Random(1)
    with_repair(bed, parity=parity)
    bed.b.config["connections"][0]["reorder_ms"] = 300
    bed.b.config["metrics"] = {"port": 9755}
    bed.start()
    for change in (None, "reload", "restart"):
        if change == "reload":
            bed.a.process.send_signal(signal.SIGHUP), bed.b.process.send_signal(signal.SIGHUP)
        elif change:
            wire.rule = lambda nic, frame: [(0, nic, frame)]
            bed.a.stop(), bed.a.start(), bed.a.wait_until_ready()
            wait_until(lambda: about(bed.a)["confirmed"], "the welcome")
        wire.rule = lambda nic, frame: (
            [(0.002, nic, frame)] * (chance.random() > 0.25 and not (parity and nic < "b"))
        )
        assert traffic.udp(bed.a, bed.b, 300, 400) == (300, 300, 0, 0)
    way = "parity" if parity else "retransmission"
    assert about(bed.b)["repair"][f"saved_by_{way}"] > 20 and about(bed.a)["repair"][f"{way}_bytes"] > 10_000
    assert f'ssicd_repair_events_total{{event="saved_by_{way}",vci="1"}}' in metrics(bed.b)
    assert f"{way} frames" in ssicd("status", "-c", bed.a.config_path).stdout


def test_a_damaged_copy_and_its_damaged_retransmission_make_a_packet(bed):
    """On a single path, at an SNR at which no copy comes whole and two together do."""
    bed.open_air([PathModel(25)] * 2, "24", seed=1)
    with_repair(bed, deadline_ms=1000)
    for host in bed.hosts:
        del host.config["connections"][0]["pairs"][1:]
    bed.b.config["recovery"] = {"cpu_percent": 100, "expiry_ms": 2000}
    bed.start()
    bed.change_air(snr_db=6.3)
    result = traffic.udp(bed.a, bed.b, 20, 5)
    recovered = about(bed.b)["recovered"]
    assert (result.wrong, result.repeated) == (0, 0) and about(bed.a)["repair"]["retransmission_frames"] >= 15
    assert sum(recovered.get(way, 0) for way in ("sum", "channel", "exchange")) >= 12, recovered


def test_parity_and_requests_cross_monitors(bed):
    bed.open_air([PathModel(25)] * 2, "24", seed=1, monitor=True)
    with_repair(bed, parity=0.2, deadline_ms=1000)
    bed.b.config["recovery"] = {"mode": "dup"}
    bed.start()
    bed.change_air(burst_chance=0.5, burst_db=6)
    assert traffic.udp(bed.a, bed.b, 150, 75) == (150, 150, 0, 0)
    counts = about(bed.b)["repair"]
    saved = counts.get("saved_by_parity", 0) + counts.get("saved_by_retransmission", 0)
    assert min(saved, counts["asked_for"]) >= 4
