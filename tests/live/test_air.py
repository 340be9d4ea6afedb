"""Two real daemons over the emulated air."""

import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import ssicd

from ssicd.channel.path import PathModel
from ssicd.testbed import traffic
from ssicd.vc.header import ETHERTYPE, HeaderEncoder, flow_of
from ssicd.wifi import radiotap
from ssicd.wifi.mac import framing
from ssicd.wifi.phy.formats.rates import RATES


def test_packets_arrive_of_which_no_copy_passed_its_fcs_and_tcp_arrives_intact(bed):
    bed.open_air([PathModel(7.2)] * 2, "24", seed=1)
    for host in bed.hosts:
        host.config["recovery"] = {"mode": "ssic"}
    bed.start()
    result = traffic.udp(bed.a, bed.b, 200, 100)
    status = bed.b.status()
    passed_fcs = sum(nic["receiver"]["counts"].get("good", 0) for nic in status["nics"].values())
    assert (result.wrong, result.repeated) == (0, 0)
    assert result.delivered > max(passed_fcs + 40, 170)
    assert status["connections"][0]["recovered"]["sum"] > 40
    assert traffic.tcp(bed.a, bed.b, 150_000)
    assert "zmq running" in ssicd("status", "-c", bed.b.config_path).stdout


@pytest.mark.parametrize(
    ("rate", "channel"), [("he3-ldpc", PathModel(5.5)), ("vht3-2ss-ldpc", PathModel(5.5, antennas=2))]
)
def test_todays_formats_are_combined_too(bed, rate, channel):
    bed.open_air([channel] * 2, rate, seed=1)
    bed.start()
    result = traffic.udp(bed.a, bed.b, 100, 50)
    (connection,) = bed.b.status()["connections"]
    assert (result.wrong, result.repeated) == (0, 0) and result.delivered > 85
    assert sum(connection["recovered"].values()) > 70 and {pair["rate"] for pair in connection["pairs"]} == {
        rate
    }


def test_the_demo_counts_improves_stays_up_and_cleans_up_on_ctrl_c(bed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("d")
    command = ["env", f"TMPDIR={folder}", sys.executable, "-m", "ssicd", "demo", "--keep"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as demo:
        try:
            lines = []
            for line in demo.stdout:
                lines.append(line)
                if " ping " in line:
                    break
            delivered = [int(line[36:46]) for line in lines if line.startswith(("one path", "two paths"))]
            one_path, dup, ssic, joint, repaired = delivered
            assert one_path < dup < min(joint, repaired) and one_path < ssic < min(joint, repaired), lines
            assert any("arrived intact" in line for line in lines)
            assert subprocess.run([*lines[-1].split(), "-c5", "-i0.2"], capture_output=True).returncode == 0
        finally:
            demo.send_signal(signal.SIGINT)
        assert "Traceback" not in demo.stdout.read()
    assert not list(folder.iterdir())
    assert not [path for path in Path("/proc").glob("[0-9]*/cmdline") if str(folder).encode() in _read(path)]


def _read(path):
    try:
        return path.read_bytes()
    except OSError:
        return b""


def test_cards_in_monitor_mode_combine_without_any_radio(bed):
    bed.open_air([PathModel(7.3)] * 2, "24", seed=1, monitor=True)
    bed.start()
    result = traffic.udp(bed.a, bed.b, 200, 80)
    status = bed.b.status()
    passed_fcs = sum(nic["monitor"]["good"] for nic in status["nics"].values())
    assert (result.wrong, result.repeated) == (0, 0) and result.delivered > passed_fcs + 30
    assert status["connections"][0]["recovered"]["search"] > 40
    assert [pair["rate"] for pair in status["connections"][0]["pairs"]] == ["24", "24"]
    assert status["tun"]["mtu"] == 1500 - 47 - 121
    # A card reports each frame back to its sender, which must not take that for the peer's.
    assert "own_direction" not in (own := bed.a.status())["drops"] and not own["connections"][0]["delivered"]
    assert sum(own["nics"]["a1"]["monitor"].values()) < 100  # keep-alives and reports


def test_joint_decoding_carries_a_link_on_which_no_long_frame_is_ever_good(bed):
    bed.open_air([PathModel(4.5)] * 2, "mcs3-ldpc", seed=1)
    bed.b.config["recovery"] = {"cpu_percent": 100, "expiry_ms": 2000}
    bed.start()
    result = traffic.udp(bed.a, bed.b, 60, 25)
    assert result.delivered >= 54 and (result.wrong, result.repeated) == (0, 0)
    assert bed.b.status()["connections"][0]["recovered"]["channel"] >= 45


def test_in_overload_recovery_is_shed_and_good_frames_still_arrive(bed):
    bed.open_air([PathModel(10, delay_spread_ns=50), PathModel(3)], "24", seed=1)
    bed.b.config["recovery"] = {"cpu_percent": 1}
    bed.start()
    result = traffic.udp(bed.a, bed.b, 600, 120)
    status = bed.b.status()
    assert status["recovery"]["counts"]["shed"] > 20
    assert result.delivered >= status["nics"]["b1"]["receiver"]["counts"]["good"] - 20 > 150


def test_a_flood_of_damaged_frames_that_never_complete_stays_within_its_memory(bed):
    bed.open_air([PathModel(7), PathModel(30)], "24", seed=1, monitor=True)
    bed.b.config["recovery"] = {"memory_mb": 1, "expiry_ms": 10_000, "mode": "ssic"}
    bed.start()
    forger, rng = bed.a.namespace.socket(socket.AF_PACKET, socket.SOCK_RAW), np.random.default_rng(1)
    forger.bind(("a1", 0))
    address = bytes.fromhex(bed.b.macs["b1"].replace(":", ""))
    for vcs in range(300):
        frame = HeaderEncoder(flow_of(1, 0)).encode(vcs) + rng.bytes(1200)
        forger.send(
            radiotap.injection_header(RATES["24"]) + framing.data_frame(address, bytes(6), ETHERTYPE, frame)
        )
        time.sleep(0.005)
    assert traffic.udp(bed.a, bed.b, 50, 100) == (50, 50, 0, 0)
    recovery = bed.b.status()["recovery"]
    assert recovery["drops"]["out_of_memory"] > 50 and recovery["memory_bytes"] <= 1 << 20
