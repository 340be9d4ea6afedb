"""Stands in for UHD's Python module, and keeps its documented contract.

The device's `args` name a JSON file: the samples, the rates that it can do, and for each time that
it is opened the faults to have. test_uhd.py holds these names against the real module.
"""

import enum
import json
import os
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

__version__ = "stand-in"

Code = enum.Enum("Code", "none timeout late broken_chain overflow alignment bad_packet")
Mode = enum.Enum("Mode", "start_cont stop_cont")


class TimeSpec:
    def __init__(self, seconds):
        self._seconds = seconds

    def to_ticks(self, rate):
        return round(self._seconds * rate)


class Range:
    def __init__(self, values):
        self._values = values

    def start(self):
        return min(self._values)

    def stop(self):
        return max(self._values)

    def clip(self, value, clip_step=False):
        return min(self._values, key=lambda other: abs(other - value))


class RXStreamer:
    def __init__(self, samples, rate, faults):
        self._samples, self._rate, self._faults = samples, rate, faults
        self._running, self._at = False, 0

    def issue_stream_cmd(self, command):
        assert command.stream_now
        self._running = command.mode is Mode.start_cont

    def recv(self, array, metadata, timeout=0.1):
        assert array.dtype == np.complex64 and array.flags.c_contiguous and len(array) == 1
        metadata.error_code, metadata.out_of_sequence = Code.none, False
        if self._faults and self._at >= self._faults[0][0]:
            fault = self._faults.pop(0)[1]
            if fault == "crash":
                os.abort()
            if fault == "unplug":
                raise RuntimeError(
                    "EnvironmentError: IOError: usb rx6 transfer status: LIBUSB_TRANSFER_NO_DEVICE"
                )
            if fault == "stall":
                self._at = 1 << 40
            self._at += 20_000
            self._running = fault != "overflow and stop"
            if fault != "silent loss":
                metadata.error_code, metadata.out_of_sequence = Code.overflow, fault == "transport loss"
                return 0
        if not self._running or self._at > 1 << 40:
            time.sleep(timeout)
            metadata.error_code = Code.timeout
            return 0
        time.sleep(0.002)
        count = min(array.shape[1], 9001)  # short reads are normal
        array[0, :count] = self._samples.take(range(self._at, self._at + count), mode="wrap")
        metadata.has_time_spec, metadata.time_spec = True, TimeSpec(12.345 + self._at / self._rate)
        self._at += count
        return count


class MultiUSRP:
    def __init__(self, args=""):
        self._path = Path(args)
        self._device = json.loads(self._path.read_text())
        self._faults = self._device["faults"].pop(0) if self._device["faults"] else []
        self._set("opened", self._device.get("opened", 0) + 1)
        if self._faults == "absent":
            raise RuntimeError(
                "LookupError: KeyError: No devices found for ----->\nDevice Address:\n  serial: 1"
            )
        self._streamers = 0

    def _set(self, name, value):
        self._device[name] = value
        self._path.with_suffix(".new").write_text(json.dumps(self._device))
        self._path.with_suffix(".new").replace(self._path)

    def set_rx_rate(self, rate, chan):
        self._set("rate", self.get_rx_rates(chan).clip(rate))

    def set_rx_freq(self, tune_request, chan):
        self._set("frequency", min(tune_request.target_freq, 4.4e9))

    def set_rx_gain(self, gain, chan):
        self._set("gain", min(gain, 76))

    def set_rx_antenna(self, ant, chan):
        self._set("antenna", ant)

    def get_rx_rates(self, chan):
        return Range(self._device["rates"])

    def get_rx_rate(self, chan):
        return self._device["rate"]

    def get_rx_freq(self, chan):
        return self._device["frequency"]

    def get_rx_gain(self, chan):
        return self._device["gain"]

    def get_rx_gain_range(self, chan):
        return Range([0, 76])

    def get_rx_antenna(self, chan):
        return self._device.get("antenna", "RX2")

    def get_rx_antennas(self, chan):
        return ["TX/RX", "RX2"]

    def get_mboard_name(self, mboard):
        return "B210"

    def get_rx_stream(self, args):
        self._streamers += 1
        assert self._streamers == 1 and (args.cpu_format, args.channels) == ("fc32", [0])
        return RXStreamer(
            np.fromfile(self._device["samples"], np.complex64), self._device["rate"], self._faults
        )


usrp = SimpleNamespace(
    MultiUSRP=MultiUSRP, RXStreamer=RXStreamer, StreamArgs=lambda cpu, wire: SimpleNamespace(cpu_format=cpu)
)
types = SimpleNamespace(
    RXMetadata=SimpleNamespace,
    RXMetadataErrorCode=Code,
    StreamMode=Mode,
    StreamCMD=lambda mode: SimpleNamespace(mode=mode),
    TimeSpec=TimeSpec,
    TuneRequest=lambda frequency: SimpleNamespace(target_freq=frequency),
)
