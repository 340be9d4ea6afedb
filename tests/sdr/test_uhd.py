"""No USRP is at hand, so these run against a stand-in, which is in turn held to the real module."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import soxr
from support import good, noisy, pings, random_frame, spaced

from ssicd.config.model import UhdReceiver
from ssicd.sdr import uhd_helper, uhd_source
from ssicd.testbed.nodes import wait_until

STAND_IN = Path(__file__).parent / "stand_in"
SYSTEM_PYTHON = "/usr/bin/python3"


@pytest.fixture
def usrp(tmp_path, rng, monkeypatch, listen):
    monkeypatch.setenv("PYTHONPATH", str(STAND_IN))
    monkeypatch.setattr(uhd_source, "PYTHONS", (sys.executable,))
    psdu, frame = random_frame(rng, "54")
    device = tmp_path / "device.json"

    def plug(faults=(), rates=(10e6, 20e6, 25e6), true_rate=20e6, **settings):
        pairs = noisy(spaced([frame], gap=2000), 30, rng).view(np.float32).reshape(-1, 2)
        soxr.resample(pairs, 20e6, true_rate).tofile(tmp_path / "samples")
        device.write_text(
            json.dumps({"samples": str(tmp_path / "samples"), "rates": rates, "faults": faults})
        )
        radio, frames = listen(UhdReceiver(device="uhd", args=str(device), **{"channel": 8} | settings))

        def hears(count=50):
            before = len(frames)
            wait_until(lambda: good(frames[before:]).count(psdu) >= count, "frames")
            return json.loads(device.read_text())

        return radio, hears

    return plug


def test_it_is_tuned_as_configured(usrp):
    radio, hears = usrp(gain=40, antenna="TX/RX")
    device = hears()
    assert (device["frequency"], device["gain"], device["antenna"], device["rate"]) == (
        2447e6,
        40,
        "TX/RX",
        20e6,
    )
    assert radio.state == "running" and not radio.counts["failures"]


@pytest.mark.parametrize("rates", [(15.36e6, 20.48e6), (18.432e6, 23.04e6)])
def test_a_rate_that_the_device_coerces_is_read_back_and_resampled(usrp, rates):
    assert usrp(rates=rates, true_rate=rates[1])[1]()["rate"] == rates[1]


def test_overflows_and_gaps_are_counted_and_survived(usrp):
    faults = ["overflow", "transport loss", "silent loss", "overflow and stop"]
    radio, hears = usrp([[(50_000 * (index + 1), fault) for index, fault in enumerate(faults)]])
    assert hears(60)["opened"] == 1
    counts = [radio.counts[name] for name in ("overflows", "transport_losses", "stream_restarts", "gaps")]
    assert counts == [2, 1, 1, 4] and radio.counts["missing_samples"] == 80_000


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ([(9000, "unplug")], "LIBUSB_TRANSFER_NO_DEVICE"),
        ([(9000, "stall")], "no samples for 2 s"),
        ([(9000, "crash")], "UHD crashed"),
        ("absent", "No devices found"),
    ],
)
def test_a_radio_that_fails_is_reopened(usrp, caplog, faults, cause):
    radio, hears = usrp([faults])
    assert hears()["opened"] == 2
    assert radio.counts["failures"] == 1 and cause in caplog.text


@pytest.mark.parametrize(
    ("settings", "cure"), [({"antenna": "RX9"}, "use one of TX/RX, RX2"), ({"channel": 36}, "daughterboard")]
)
def test_settings_that_the_device_cannot_do(usrp, caplog, settings, cure):
    radio, _ = usrp(**settings)
    wait_until(lambda: radio.state == "failed" and caplog.text, "the failure")
    assert cure in caplog.text


def test_without_a_usable_uhd_the_cure_is_named(usrp, caplog, monkeypatch, tmp_path):
    (tmp_path / "uhd.py").write_text("raise ImportError('_ARRAY_API not found')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    radio, _ = usrp()
    wait_until(lambda: radio.state == "failed" and caplog.text, "the failure")
    assert "apt install python3-uhd" in caplog.text


@pytest.fixture
def real_uhd():
    if (
        not os.access(SYSTEM_PYTHON, os.X_OK)
        or subprocess.run([SYSTEM_PYTHON, "-c", "import uhd"]).returncode
    ):
        pytest.skip("python3-uhd is not installed")


def test_the_stand_in_has_only_what_the_real_module_has(real_uhd):
    program = """
import runpy, sys, uhd
fake = runpy.run_path(sys.argv[1])
real = {"MultiUSRP": uhd.usrp.MultiUSRP, "RXStreamer": uhd.usrp.RXStreamer, "TimeSpec": uhd.types.TimeSpec,
        "Range": uhd.types.MetaRange, "usrp": uhd.usrp, "types": uhd.types,
        "Code": uhd.types.RXMetadataErrorCode, "Mode": uhd.types.StreamMode}
for name, theirs in real.items():
    names = getattr(fake[name], "__members__", None) or vars(fake[name])
    print(*(f"{name}.{one}" for one in names if one[0] != "_" and not hasattr(theirs, one)), end="")
metadata, command = uhd.types.RXMetadata(), uhd.types.StreamCMD(uhd.types.StreamMode.start_cont)
command.stream_now, uhd.usrp.StreamArgs("fc32", "sc16").channels = True, [0]
assert not (metadata.has_time_spec or metadata.out_of_sequence or metadata.time_spec.to_ticks(20e6))
assert uhd.types.TuneRequest(2e9).target_freq == 2e9
assert uhd.types.MetaRange(1.0, 9.0, 2.0).clip(5.2, True) == 5
"""
    assert subprocess.check_output([SYSTEM_PYTHON, "-B", "-c", program, STAND_IN / "uhd.py"]) == b""


def test_the_daemon_reaches_the_distributions_uhd_and_carries_on_without_a_radio(real_uhd, bed):
    # Looking for a device broadcasts, so it happens only in a namespace that leads nowhere.
    bed.b.config["nics"]["b1"]["receiver"] = {"device": "uhd", "args": "type=b200", "channel": 1}
    bed.plug()
    bed.start()
    wait_until(lambda: "No devices found" in bed.b.log_path.read_text(), "UHD's search")
    assert pings(bed.a, bed.b.address)


def test_a_uhd_for_numpy_1_that_imports_under_numpy_2_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "uhd", ModuleType("uhd"))
    monkeypatch.setattr(np, "__version__", "2.1.0")
    with pytest.raises(ImportError, match="needs numpy below 2"):
        uhd_helper.import_uhd()
