import stat
import struct

import numpy as np
import pytest
from sigmf import sigmffile
from support import ip_packet, receive, ssicd

from ssicd.channel.collision import collide
from ssicd.channel.signals import noise
from ssicd.files.capture import RAW_IP, new_capture, read_capture


def write_capture(path, packets, link_type=RAW_IP):
    with new_capture(path, link_type) as capture:
        for packet in packets:
            capture.write(0, packet)
    return path


def replayed(nodes, folder, *options):
    inputs = [f"b{path}={folder}/a{path}.sigmf-data" for path in (1, 2)]
    done = ssicd("replay", *inputs, "-c", nodes[1], "-o", folder / "out.pcap", *options)
    records = list(read_capture(folder / "out.pcap"))
    assert all(record.link_type == RAW_IP for record in records)
    return [record.data for record in records], done.stderr


@pytest.fixture
def packets(rng):
    return [ip_packet("192.168.10.2", rng.bytes(1200)) for _ in range(40)]


def test_ssic_delivers_what_dup_loses_and_replay_repeats_itself(nodes, packets, tmp_path, rng):
    ssicd(
        "modulate", write_capture(tmp_path / "in.pcap", packets), "-c", nodes[0], "--rate", 24, "-o", tmp_path
    )
    assert replayed(nodes, tmp_path, "--combine", "dup")[0] == packets
    for nic in ("a1", "a2"):
        recording = sigmffile.fromfile(tmp_path / f"{nic}.sigmf-meta")
        recording.validate()
        clean = np.array(recording.read_samples())
        assert not clean[:400].any() and not clean[-400:].any()
        (clean + noise(len(clean), -7.3, rng)).tofile(tmp_path / f"{nic}.sigmf-data")
    dup, ssic, again = (replayed(nodes, tmp_path, "--combine", mode)[0] for mode in ("dup", "ssic", "ssic"))
    assert ssic == again and set(dup) < set(ssic) <= set(packets)
    assert len(dup) < 30 and len(ssic) == len(set(ssic)) > 35
    assert not list(tmp_path.glob("*.state"))


def test_with_another_key_the_capture_is_valid_and_empty(nodes, packets, tmp_path):
    ssicd(
        "modulate",
        write_capture(tmp_path / "in.pcap", packets),
        "-c",
        nodes[0],
        "--rate",
        "mcs7-sgi",
        "-o",
        tmp_path,
    )
    (tmp_path / "ab.key").unlink()
    ssicd("keygen", "-o", tmp_path / "ab.key")
    delivered, report = replayed(nodes, tmp_path)
    assert delivered == [] and "wrong_key 80" in report


@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (1, bytes(12) + b"\x08\x00"),
        (1, bytes(12) + b"\x81\x00\x00\x05\x08\x00"),
        (113, bytes(14) + b"\x08\x00"),
        (276, b"\x08\x00" + bytes(18)),
    ],
)
def test_modulate_takes_ip_from_other_link_types_and_counts_the_rest(nodes, tmp_path, link_type, header):
    wanted = ip_packet("192.168.10.2")
    others = [ip_packet("192.168.10.2", bytes(1400)), ip_packet("10.0.0.1"), wanted[:-1]]
    capture = write_capture(
        tmp_path / "in.pcap", [header + one for one in (wanted + b"padding", *others)], link_type
    )
    done = ssicd("modulate", capture, "-c", nodes[0], "--rate", 6, "-o", tmp_path)
    assert done.stderr == "packets sent: 1; dropped: no_route 1, not_ip 1, too_big 1\n"
    assert replayed(nodes, tmp_path)[0] == [wanted]


def test_mistakes_get_one_line(nodes, tmp_path):
    capture, out = write_capture(tmp_path / "in.pcap", []), tmp_path / "out"
    (tmp_path / "no-mac.yaml").write_text(nodes[0].read_text().replace("    mac: 02:00:00:00:0a:02\n", ""))
    (tmp_path / "usb.pcap").write_bytes(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 99, 189) + bytes(16))
    mistakes = {
        "is no rate": ["modulate", capture, "-c", nodes[0], "--rate", 11, "-o", out],
        "not a pcap": ["modulate", nodes[0], "-c", nodes[0], "--rate", 6, "-o", out],
        "link type 189": ["modulate", tmp_path / "usb.pcap", "-c", nodes[0], "--rate", 6, "-o", out],
        "needs its `mac`": ["modulate", capture, "-c", tmp_path / "no-mac.yaml", "--rate", 6, "-o", out],
        "did you mean `b1`": ["replay", "b11=file", "-c", nodes[1], "-o", out],
        "say which NIC": ["replay", "file", "-c", nodes[1], "-o", out],
        "No such file": ["replay", "b1=gone", "-c", nodes[1], "-o", out],
        "also an input": ["replay", f"b1={capture}", "-c", nodes[1], "-o", tmp_path / "ab.key"],
        "gone.yaml": ["check", "-c", tmp_path / "gone.yaml"],
        "is it running?": ["status", "-c", nodes[0]],
        "never overwritten": ["keygen", "-o", tmp_path / "ab.key"],
    }
    for advice, words in mistakes.items():
        (line,) = ssicd(*words, status=1).stderr.splitlines()
        assert advice in line
    assert not out.exists()


def test_keygen_and_check(nodes, tmp_path):
    ssicd("keygen", "-o", tmp_path / "new.key")
    assert stat.S_IMODE((tmp_path / "new.key").stat().st_mode) == 0o600
    assert "connection 1 to 192.168.10.2, encrypted" in ssicd("check", "-c", nodes[0]).stdout


def test_decode_and_replay_take_collisions_apart(nodes, packets, tmp_path, rng):
    """The second packet plays the hidden sender."""
    capture = write_capture(tmp_path / "in.pcap", packets[:2])
    ssicd("modulate", capture, "-c", nodes[0], "--rate", 24, "-o", tmp_path)
    for nic, offset in (("a1", 2000), ("a2", 700)):
        clean = np.fromfile(path := tmp_path / f"{nic}.sigmf-data", np.complex64)
        starts = [frame.reception.start for frame in receive(clean)]
        frames = [np.trim_zeros(part) for part in np.split(clean, starts)[1:]]
        collide(frames, [0, offset], [3e4, -5e4], 25, rng).tofile(path)
    delivered, report = replayed(nodes, tmp_path)
    assert sorted(delivered) == sorted(packets[:2]) and "collisions: " in report
    both = tmp_path / "both.cf32"
    both.write_bytes(b"".join((tmp_path / f"{nic}.sigmf-data").read_bytes() for nic in ("a1", "a2")))
    good = [ssicd("decode", both, *flag).stdout.count(" good ") for flag in ([], ["--no-collisions"])]
    assert good == [4, 0]
