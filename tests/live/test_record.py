"""`ssicd record` on a real daemon, through to `replay`."""

import json
import signal
import stat
import subprocess

from support import ssicd

from ssicd.channel.path import PathModel
from ssicd.testbed import traffic
from ssicd.testbed.nodes import SSICD, wait_until


def recorder(host, folder, *options):
    words = [*SSICD, "record", "-c", host.config_path, "-o", folder, *options]
    process = host.namespace.start(words, stderr=subprocess.PIPE)
    assert process.stderr.readline().startswith("recording ")
    return process


def replayed(host, folder):
    inputs = [f"{nic}={folder / nic}" for nic in host.macs]
    done = ssicd("replay", *inputs, "-c", host.config_path, "--combine", "ssic", "--json")
    return json.loads(done.stdout)["connections"][0]


def saved(report):
    return {packet["vcs"] for packet in report["packets"] if packet["fate"] == "saved"}


def test_replay_saves_from_a_recording_what_the_daemon_has_lost(bed, tmp_path):
    bed.open_air([PathModel(25)] * 2, "24", seed=1)
    bed.b.config["recovery"] = {"mode": "dup", "expiry_ms": 1500}
    bed.start()
    everything, losses = recorder(bed.b, tmp_path / "all"), recorder(bed.b, tmp_path / "lost", "--lost")
    small = recorder(bed.b, tmp_path / "small", "b2", "--max-mb", 1)
    for snr_db, count in ((25, 100), (7.2, 60), (25, 5)):
        bed.change_air(snr_db=snr_db)
        traffic.send_udp(bed.a, bed.b.address, count, 50)
    wait_until(lambda: bed.b.status()["recovery"]["drops"].get("combining_off", 0) >= 20, "the losses")
    assert "stopped at the limit" in small.communicate(timeout=60)[1] and small.returncode == 0
    assert (tmp_path / "small/b2.sigmf-data").stat().st_size == 10**6
    losses.send_signal(signal.SIGINT)
    assert "losses: " in losses.communicate(timeout=60)[1] and losses.returncode == 0
    bed.b.stop()
    assert "the daemon has stopped" in everything.communicate(timeout=60)[1] and everything.returncode == 1

    whole, part = replayed(bed.b, tmp_path / "all"), replayed(bed.b, tmp_path / "lost")
    assert saved(whole) & saved(part) and part["sent"] < whole["sent"] - 30
    times = [packet["time"] for packet in whole["packets"] if packet["time"] is not None]
    assert max(times) - min(times) > 1  # although the samples last for less than 0.2 s
    assert {stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "all").iterdir()} == {0o600}


def test_mistakes_get_one_line_and_no_file_is_replaced(bed, tmp_path):
    bed.plug()
    bed.b.config["nics"]["b1"]["receiver"] = {"device": "zmq", "address": f"ipc://{bed.folder}/silent"}
    bed.b.start(), bed.b.wait_until_ready()
    (tmp_path / "b1.sigmf-meta").write_text("mine")

    def record(host, *words):
        words = [*SSICD, "record", "-c", host.config_path, "--seconds", 0.01, *words]
        return host.namespace.start(words, stderr=subprocess.PIPE).communicate(timeout=60)[1]

    assert "b2 is not a NIC with a `receiver`" in record(bed.b, "b2", "-o", tmp_path)
    assert "never overwritten" in record(bed.b, "-o", tmp_path)
    assert record(bed.b, "-o", tmp_path / "new") == "recording b1\nb1: no samples\n"
    assert [path.read_text() for path in tmp_path.rglob("*.sigmf-*")] == ["mine"]
