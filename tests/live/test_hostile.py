"""Two real daemons, with someone on the wire between them or with their machines against them."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import IN_1970, pings

from ssicd.fec.crc import append_crc
from ssicd.testbed import traffic
from ssicd.testbed.nodes import SSICD, wait_until
from ssicd.testbed.wire import Wire, faithful
from ssicd.vc.frame import OVERHEAD, PAYLOAD_START, Kind, is_packet, read_stamp
from ssicd.vc.header import HEADER_BYTES, HeaderEncoder, flow_of


def about(host):
    return host.status()["connections"][0]


def dropped(host, reason):
    return about(host)["drops"].get(reason, 0)


def restart(host, *before):
    host.stop()
    host.start(*before)
    host.wait_until_ready()


@pytest.fixture
def tapped(bed):
    """A wire, and 20 frames of packets that b has had from it."""
    wire, frames = Wire(bed), []
    wire.rule = lambda nic, frame: (
        frames.extend([frame] * (nic == "b1" and is_packet(frame))) or faithful(nic, frame)
    )
    bed.start()
    assert traffic.udp(bed.a, bed.b, 20, 500) == (20, 20, 0, 0)
    wire.rule = faithful
    return wire, frames


def refused(wire, host, frames, reason):
    """Whether all are counted so, and none delivered."""
    delivered, before = about(host)["delivered"], dropped(host, reason)
    for frame in frames:
        wire.inject(f"{host.name}1", frame)
    wait_until(lambda: dropped(host, reason) >= before + len(frames), reason)
    return about(host)["delivered"] == delivered


def test_forged_and_reflected_frames_move_nothing(bed, tapped):
    wire, frames = tapped
    far_ahead = [append_crc(f[: PAYLOAD_START - 5] + b"\x7f" + f[PAYLOAD_START - 4 : -4]) for f in frames]
    other_run = [append_crc(f[: HEADER_BYTES + 10] + b"\x7f" + f[HEADER_BYTES + 11 : -4]) for f in frames]
    assert refused(wire, bed.b, far_ahead + other_run, "wrong_key")
    turned = [append_crc(HeaderEncoder(flow_of(1, 1)).encode(0) + f[HEADER_BYTES:-4]) for f in frames]
    assert refused(wire, bed.a, turned, "wrong_key")
    for frame in frames:
        wire.inject("a1", frame)
    wait_until(lambda: bed.a.status()["drops"].get("own_direction") == len(frames), "the reflections")
    assert traffic.udp(bed.a, bed.b, 20, 500) == (20, 20, 0, 0)


def test_a_recording_is_refused_across_restarts_of_either_side(bed, tapped):
    wire, frames = tapped
    assert refused(wire, bed.b, frames, "duplicate")
    wire.rule = lambda nic, frame: []  # so that b does not hear the live a
    restart(bed.b)
    assert refused(wire, bed.b, frames, "old_run")
    wire.rule = faithful
    restart(bed.a)
    wait_until(lambda: about(bed.a)["confirmed"], "the welcome")
    assert refused(wire, bed.b, frames, "old_run") and pings(bed.a, bed.b.address)


def test_without_a_state_dir_or_a_way_back_a_crash_lets_no_packet_in_twice(bed):
    wire, frames = Wire(bed), []
    wire.rule = lambda nic, frame: frames.append(frame) or faithful(nic, frame) if nic == "b1" else []
    del bed.b.config["state_dir"]
    with_own_home = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        f'mount --bind {bed.folder} /var/lib && exec "$@"',
        "sh",
        *SSICD,
    ]
    restart(bed.b, with_own_home), restart(bed.a)
    assert traffic.udp(bed.a, bed.b, 200, 500) == (200, 200, 0, 0)
    wire.rule = lambda nic, frame: []
    bed.b.process.kill(), restart(bed.b, with_own_home)
    packets = [frame for frame in frames if is_packet(frame)]
    assert refused(wire, bed.b, packets, "unproven_run") and (bed.folder / "ssicd").is_dir()
    wire.rule = lambda nic, frame: faithful(nic, frame) * (nic == "b1")
    wait_until(lambda: about(bed.b)["state"] == "up", "the live sender")
    assert traffic.udp(bed.a, bed.b, 20, 500) == (20, 20, 0, 0)


@pytest.mark.parametrize("has_way_back", [True, False])
def test_a_node_whose_clock_has_stepped_back_and_whose_state_is_gone_gets_back_in(bed, tapped, has_way_back):
    """It is the first start of both, and the way back may have failed since."""
    wire, frames = tapped
    wire.rule = lambda nic, frame: faithful(nic, frame) * (has_way_back or nic[0] == "b")
    bed.a.stop()
    (bed.folder / "a.state" / "ssic0.json").unlink()
    restart(bed.a, IN_1970)
    wait_until(lambda: traffic.udp(bed.a, bed.b, 5, 500).delivered, "the new run")
    assert traffic.udp(bed.a, bed.b, 20, 500) == (20, 20, 0, 0)
    assert refused(wire, bed.b, frames, "unproven_run")


def test_a_disk_that_cannot_be_written_costs_a_warning_and_no_packet(bed):
    (bed.folder / "b.state").mkdir()
    (bed.folder / "b.state" / "ssic0.json.new").mkdir()
    bed.plug()
    bed.start()
    assert traffic.udp(bed.a, bed.b, 300, 300) == (300, 300, 0, 0)
    assert "cannot save" in bed.b.log_path.read_text()


def test_a_flood_on_one_path_costs_the_other_nothing(bed, tapped):
    wire, frames = tapped
    draw = random.Random(1)
    junk = [draw.randbytes(size) for size in range(1, 1500, 50)]
    junk += [frame[: HEADER_BYTES + 4] + draw.randbytes(500) for frame in frames]
    wire.rule = lambda nic, frame: faithful(nic, frame) * (nic != "b1")
    with ThreadPoolExecutor() as pool:
        result = pool.submit(traffic.udp, bed.a, bed.b, 400, 300)
        while not result.done():
            for frame in junk:
                wire.inject("b1", frame)
            time.sleep(0.002)
    assert result.result() == (400, 400, 0, 0)
    assert bed.b.status()["drops"]["bad_header"] > 1000


def test_a_lossy_and_a_late_path_together_are_no_worse_than_either(bed):
    draw = random.Random(1)
    Wire(bed).rule = lambda nic, frame: (
        [(0.3, nic, frame)] if nic[1] == "2" else faithful(nic, frame) * (draw.random() < 0.5)
    )
    bed.start()
    # This rate fits the long path's first window. The controller's own tests try more, in simulated time.
    assert traffic.udp(bed.a, bed.b, 60, 15) == (60, 60, 0, 0)
    wait_until(lambda: 10 < about(bed.b)["pairs"][0]["whole"] < 50, "the count")


def out_of_order_segments(host):
    names, values = (
        line.split() for line in host.namespace.run(["cat", "/proc/net/netstat"]).splitlines()[:2]
    )
    return int(values[names.index("TCPOFOQueue")])


@pytest.mark.parametrize("reorder_ms", [0, 1000])
def test_tcp_over_paths_of_unequal_delay(bed, reorder_ms):
    draw = random.Random(1)
    Wire(bed).rule = lambda nic, frame: (
        [(0.03, nic, frame)] if nic[1] == "2" else faithful(nic, frame) * (draw.random() < 0.9)
    )
    bed.b.config["connections"][0]["reorder_ms"] = reorder_ms
    bed.start()
    assert traffic.tcp(bed.a, bed.b, 120_000)
    if reorder_ms:
        assert not out_of_order_segments(bed.b)
    else:  # a loss at the end of a burst reorders nothing
        wait_until(lambda: out_of_order_segments(bed.b) or not traffic.tcp(bed.a, bed.b, 120_000), "disorder")
        assert out_of_order_segments(bed.b)


def test_keepalives_on_an_idle_path_come_a_second_apart_once_the_greetings_are_over(bed):
    wire, times, others = Wire(bed), [], []

    def rule(nic, frame):
        if nic == "b1" and len(frame) > OVERHEAD and read_stamp(frame).kind == Kind.KEEPALIVE:
            times.append(time.monotonic())
        elif nic == "b1":
            others.append(time.monotonic())
        return faithful(nic, frame)

    wire.rule = rule
    bed.start()
    wait_until(lambda: len(times) > 3 and times[-1] - times[-4] > 2.5, "four keep-alives in three seconds")
    assert len(times) < 20
    assert sum(one > times[-2] for one in others) < 20  # polls, reports and the kernel's own packets
