"""`decode` and `replay` on radiotap captures."""

import json
import subprocess

import numpy as np
import pytest
from support import ip_packet, ssicd

from ssicd.channel.signals import noise
from ssicd.files.capture import RADIOTAP, RAW_IP, new_capture, read_capture


def rows(*words):
    done = ssicd("decode", *words, "--json")
    return [json.loads(line) for line in done.stdout.splitlines()], done.stderr


@pytest.fixture
def air(nodes, tmp_path, rng):
    """Packets, and for each path their samples, in which every frame has a burst."""
    packets = [ip_packet("192.168.10.2", rng.bytes(1000)) for _ in range(5)]
    with new_capture(tmp_path / "in.pcap", RAW_IP) as capture:
        for packet in packets:
            capture.write(0, packet)
    ssicd("modulate", tmp_path / "in.pcap", "-c", nodes[0], "--rate", 24, "-o", tmp_path)
    for path, start in ((1, 3000), (2, 6000)):
        samples = np.fromfile(tmp_path / f"a{path}.sigmf-data", np.complex64)
        samples[:-400].reshape(5, -1)[:, start : start + 300] += noise(300, 6, rng)
        (samples + noise(len(samples), -25, rng)).tofile(tmp_path / f"{path}.cf32")
    return packets


def test_a_capture_reads_back_as_it_was_written_and_mixes_with_samples(air, nodes, tmp_path):
    from_samples, _ = rows(tmp_path / "1.cf32", "-o", tmp_path / "1.pcap")
    subprocess.run(
        ["editcap", "-F", "pcapng", "-t", "1700000000", tmp_path / "1.pcap", tmp_path / "1.pcapng"],
        check=True,
    )
    for name in ("1.pcap", "1.pcapng"):
        from_capture, report = rows(tmp_path / name)
        assert [(row["psdu"], row["fcs_ok"], row["rate"]) for row in from_capture] == [
            (row["psdu"], False, "24") for row in from_samples
        ]
        assert report == "frames: damaged 5\n"
        ssicd(
            "replay",
            f"b1={tmp_path / name}",
            f"b2={tmp_path}/2.cf32",
            "-c",
            nodes[1],
            "-o",
            tmp_path / "out.pcap",
        )
        assert [record.data for record in read_capture(tmp_path / "out.pcap")] == air


@pytest.mark.parametrize("kind", ["pcap", "nsecpcap", "pcapng"])
def test_a_capture_cut_anywhere_gives_what_it_holds_and_a_warning(tmp_path, caplog, kind):
    with new_capture(tmp_path / "whole.pcap", RADIOTAP) as capture:
        for number in range(3):
            capture.write(number + 0.5, bytes.fromhex("0000080000000000") + bytes([number]) * 24)
    subprocess.run(["editcap", "-F", kind, tmp_path / "whole.pcap", tmp_path / "whole"], check=True)
    whole, record_size = (tmp_path / "whole").read_bytes(), 64 if kind == "pcapng" else 48
    for missing in range(2 * record_size + 1):
        (tmp_path / "cut").write_bytes(whole[: len(whole) - missing])
        caplog.clear()
        times = [record.time for record in read_capture(tmp_path / "cut")]
        assert times == [0.5, 1.5, 2.5][: 3 + -missing // record_size]
        assert ("cut short" in caplog.text) == bool(missing % record_size)
    (tmp_path / "cut").write_bytes(whole[:-5])
    listed, report = rows(tmp_path / "cut")
    assert len(listed) == 2 and "warning" in report


def test_a_capture_of_another_kind_gets_one_line(tmp_path):
    with new_capture(tmp_path / "ip.pcap", RAW_IP) as capture:
        capture.write(0, ip_packet("10.0.0.1"))
    assert "monitor mode" in ssicd("decode", tmp_path / "ip.pcap", status=1).stderr


def test_damaged_frames_that_real_cards_did_not_flag(data):
    listed, _ = rows(data / "radiotap/tcpdump_rx-stbc.pcap")
    assert [row["fcs_ok"] for row in listed] == [False] * 3
