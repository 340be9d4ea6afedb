"""Real daemons whose radios hear 20 MS/s without a pause."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import metrics, ssicd

from ssicd.channel.path import PathModel
from ssicd.testbed import traffic
from ssicd.testbed.nodes import wait_until
from ssicd.testbed.office import Office


def receivers(host):
    return [nic["receiver"] for nic in host.status()["nics"].values()]


def share_skipped(host):
    """Of the samples and frames, on any radio. A machine that is short of time may lose as many packets."""
    counts = [one["counts"] for one in receivers(host)]
    late = sum(one.get("late_samples", 0) / one["samples"] for one in counts)
    return late + sum(one.get("overload", 0) / (one.get("damaged", 0) + 1) for one in counts)


def helpers(host):
    lists = Path(f"/proc/{host.process.pid}/task").glob("*/children")
    return [int(pid) for path in lists for pid in path.read_text().split()]


def test_packets_are_recovered_among_strangers_and_status_says_how_late(bed):
    bed.open_air([PathModel(25, delay_spread_ns=50)] * 2, "24", seed=1, interferers_a_second=900)
    bed.b.config |= {"metrics": {"port": 9755}, "recovery": {"cpu_percent": 100, "expiry_ms": 2000}}
    bed.start()
    result = traffic.udp(bed.a, bed.b, 600, 100)
    status, text = bed.b.status(), metrics(bed.b)
    recovered, delay = sum(status["connections"][0]["recovered"].values()), status["recovery"]["delay_ms"]
    assert (result.wrong, result.repeated) == (0, 0) and recovered >= 8
    shed = status["recovery"]["counts"].get("shed", 0) + status["recovery"]["drops"].get("overload", 0)
    assert result.delivered >= 600 * (0.98 - share_skipped(bed.b)) - shed
    assert delay["count"] >= delay["histogram"][-1]["count"] >= 8 and 0 < delay["p50"] <= delay["p99"]
    for receiver in receivers(bed.b):
        assert receiver["counts"]["good"] > 600  # the neighbours' too
        assert receiver["load"] > 0 and receiver["backlog_ms"] >= 0
    for name in ("recovery_delay_seconds_bucket", "receiver_load_ratio", "receiver_backlog_seconds"):
        assert f"\nssicd_{name}{{" in text
    assert "load" in ssicd("status", "-c", bed.b.config_path).stdout


def test_a_radio_that_is_too_slow_holds_nothing_up(bed):
    bed.open_air([PathModel(30)] * 2, "24", seed=1, interferers_a_second=0)
    bed.start()
    slow = helpers(bed.b)[0]

    def starve():  # it gets a hundredth of the time
        os.kill(slow, signal.SIGSTOP), time.sleep(0.3), os.kill(slow, signal.SIGCONT), time.sleep(0.003)

    with ThreadPoolExecutor() as pool:
        flow = pool.submit(traffic.udp, bed.a, bed.b, 200, 100)
        while not flow.done():
            starve()
    assert flow.result().delivered >= 170


def test_a_robots_packets_come_through_cards_with_real_habits(bed):
    with Office(300) as office:
        result = office.measure(2, per_second=None)
    assert result.sent > 700 and result.recovered >= 3
    assert result.delivered >= result.sent * (0.97 - 2 * result.dropped) - result.recovered * bool(
        result.slipped
    )


def test_a_radios_process_is_started_again_after_a_crash(bed):
    bed.open_air([PathModel(30)] * 2, "24", seed=1)
    bed.start()
    for pid in helpers(bed.b):
        os.kill(pid, signal.SIGKILL)
    wait_until(lambda: all(one["counts"].get("failures") for one in receivers(bed.b)), "the failures")
    wait_until(lambda: all(one["state"] == "running" for one in receivers(bed.b)), "the radios")
    assert traffic.udp(bed.a, bed.b, 20, 100) == (20, 20, 0, 0)


@pytest.mark.parametrize("far", [False, True])
def test_the_office_counts_packets_and_the_helpers_cpu_time(bed, far):
    with Office(0, far) as office:
        result = office.measure(1, per_second=50, prepared=far)
    assert result.sent == 50 and len(result.delays_ms) == result.delivered >= 50 * (1 - 2 * result.dropped)
    assert max(result.delays_ms) > 0 and result.cores > 0
