import runpy
import subprocess
from pathlib import Path

from scapy.layers.l2 import Ether
from support import KEY, ip_packet, run_cipher

from ssicd.files.capture import new_capture
from ssicd.vc.frame import Kind, make_run
from ssicd.vc.header import flow_of
from ssicd.wifi.phy.rates import RATES
from ssicd.wifi.rate import rate_report

TOOLS = Path(__file__).parent.parent / "tools"
FRAMES = [
    bytes(12)
    + b"\x88\xb5"
    + run_cipher(key, flow_of(4000, 1), make_run(9, bytes(12))).seal(0, 2**27 + 77, ip_packet("10.0.0.2"))
    for key in (KEY, None)
]


def test_scapy():
    layer = runpy.run_path(str(TOOLS / "scapy_ssicd.py"))["VC"]
    keyed, insecure = (Ether(frame)[layer] for frame in FRAMES)
    assert (keyed.version, keyed.vc_direction, keyed.vci, keyed.vcs, keyed.epoch) == (1, 1, 4000, 77, 9)
    assert keyed.packet is None and insecure.packet.dst == "10.0.0.2" and bytes(keyed) == FRAMES[0][14:]


def dissect(tmp_path, frames, fields):
    with new_capture(tmp_path / "vc.pcap", 1) as capture:
        for frame in frames:
            capture.write(0, frame)
    # tshark runs no script for root, so this one first gives up being that.
    command = [
        "unshare",
        "--map-user=1000",
        "--map-group=1000",
        "tshark",
        "-X",
        f"lua_script:{TOOLS / 'ssicd.lua'}",
    ]
    rows = subprocess.check_output(
        [*command, "-r", tmp_path / "vc.pcap", "-Tfields", "-Eseparator=,", *fields], text=True
    )
    return rows.split()


def test_wireshark(tmp_path):
    fields = [f"-essicd.{name}" for name in ("direction", "vci", "vcs", "suite", "epoch")] + ["-eip.dst"]
    assert dissect(tmp_path, FRAMES, fields) == ["1,4000,77,1,9,", "1,4000,77,0,9,10.0.0.2"]


def test_both_know_every_kind_of_frame(tmp_path):
    module = runpy.run_path(str(TOOLS / "scapy_ssicd.py"))
    assert [name.replace("-", "").upper() for name in module["KINDS"]] == [kind.name for kind in Kind]
    report = rate_report.pack({bytes(range(12)): rate_report.Choice(RATES["mcs5-ldpc"], RATES["24"], None)})
    frame = FRAMES[0][:14] + run_cipher(None, flow_of(1, 0), make_run(9, bytes(12))).seal(
        Kind.RATES, 1, report
    )
    fields = [f"-essicd.rates.{name}" for name in ("listener", "fresh", "steady", "heard")]
    assert dissect(tmp_path, [frame], fields) == ["06:07:08:09:0a:0b,mcs5-ldpc,24,none"]
