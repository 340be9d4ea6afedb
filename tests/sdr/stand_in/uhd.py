"""Stands in for UHD's Python module, and keeps its documented contract.

The `name` in the device's `args` is a JSON file: its model, the samples of each port, the rates that it can
do, and for each time that it is opened the faults to have. test_uhd.py holds these names against the real
module.
"""

import enum
import fcntl
import json
import os
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

__version__ = "stand-in"

_NOT_FOUND = "LookupError: KeyError: No devices found for ----->\nDevice Address:\n  serial: 1"
_NOW = 12.345

Code = enum.Enum("Code", "none timeout late broken_chain overflow alignment bad_packet")
Mode = enum.Enum("Mode", "start_cont stop_cont")


class TimeSpec:
    def __init__(self, seconds):
        self._seconds = seconds

    def get_real_secs(self):
        return self._seconds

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
    def __init__(self, samples, rate, faults, lost):
        self._samples, self._rate, self._faults, self._lost = samples, rate, faults, lost
        self._running, self._at = False, 0

    def issue_stream_cmd(self, command):
        if command.mode is Mode.start_cont and len(self._samples) > 1:
            if command.stream_now:
                raise RuntimeError("Invalid recv stream command - stream now on multiple channels")
            assert command.time_spec.get_real_secs() > _NOW
        else:
            assert command.stream_now
        self._running = command.mode is Mode.start_cont

    def recv(self, array, metadata, timeout=0.1):
        assert array.dtype == np.complex64 and array.flags.c_contiguous and len(array) == len(self._samples)
        metadata.error_code, metadata.out_of_sequence = Code.none, False
        if self._faults and self._at >= self._faults[0][0]:
            fault = self._faults.pop(0)[1]
            if fault == "crash":
                os.abort()
            if fault == "unplug":
                raise RuntimeError(
                    "EnvironmentError: IOError: usb rx6 transfer status: LIBUSB_TRANSFER_NO_DEVICE"
                )
            if fault == "hang":
                time.sleep(1000)
            if fault == "stall":
                self._at = 1 << 40
            self._at += self._lost if fault.startswith("overflow") else 20_000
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
        for row, samples in zip(array, self._samples, strict=True):
            row[:count] = samples.take(range(self._at, self._at + count), mode="wrap")
        metadata.has_time_spec, metadata.time_spec = True, TimeSpec(_NOW + self._at / self._rate)
        self._at += count
        return count


class MultiUSRP:
    """A B210 or an E320 has one oscillator for both ports, and an X310 one for each."""

    def __init__(self, args=""):
        given = dict(word.split("=") for word in args.split(","))
        self._path = Path(given["name"])
        self._claim = self._path.with_suffix(".lock").open("w")
        try:
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)  # a device belongs to one process
        except OSError:
            raise RuntimeError(_NOT_FOUND) from None
        self._device = json.loads(self._path.read_text())
        self._model = self._device["model"]
        self._faults = self._device["faults"].pop(0) if self._device["faults"] else []
        self._clock = float(given.get("master_clock_rate", 16e6 if self._model == "E320" else 200e6))
        self._streaming = set()
        self._device |= {"args": given, "nice": os.getpriority(os.PRIO_PROCESS, 0)}
        self._set("opened", self._device.get("opened", 0) + 1)
        if self._faults == "absent":
            raise RuntimeError(_NOT_FOUND)

    def _set(self, name, value):
        self._device[name] = value
        self._path.with_suffix(".new").write_text(json.dumps(self._device))
        self._path.with_suffix(".new").replace(self._path)

    def _oscillator(self, chan):
        return f"frequency{chan * (self._model == 'X310')}"

    def get_rx_num_channels(self):
        return 2

    def get_master_clock_rate(self, mboard):
        return self._clock

    def set_master_clock_rate(self, rate, mboard):
        self._clock = rate

    def set_rx_rate(self, rate, chan):
        self._set(f"rate{chan}", self.get_rx_rates(chan).clip(rate))

    def set_rx_freq(self, tune_request, chan):
        self._set(self._oscillator(chan), min(tune_request.target_freq, 4.4e9))

    def set_rx_gain(self, gain, chan):
        self._set(f"gain{chan}", min(gain, 76))

    def set_rx_antenna(self, ant, chan):
        self._set(f"antenna{chan}", ant)

    def get_rx_rates(self, chan):
        return Range([rate for rate in self._device["rates"] if rate <= self._clock])

    def get_rx_rate(self, chan):
        return self._device[f"rate{chan}"]

    def get_rx_freq(self, chan):
        return self._device[self._oscillator(chan)]

    def get_rx_gain(self, chan):
        return self._device[f"gain{chan}"]

    def get_rx_gain_range(self, chan):
        return Range([0, 76])

    def get_rx_antenna(self, chan):
        return self._device.get(f"antenna{chan}", "RX2")

    def get_rx_antennas(self, chan):
        return ["TX/RX", "RX2"]

    def get_mboard_name(self, mboard):
        return self._model

    def get_time_now(self):
        return TimeSpec(_NOW)

    def get_rx_stream(self, args):
        chan = args.channels[0]
        assert self._streaming.isdisjoint(args.channels) and args.cpu_format == "fc32"
        self._streaming.update(args.channels)
        faults = self._faults if chan == 0 else []
        if self._model == "B210" and int(self._device["args"].get("num_recv_frames", 16)) < 128:
            faults = [(at, "overflow") for at in range(50_000, 5_000_000, 50_000)]  # its buffer is 1.6 ms
        samples = [np.fromfile(self._device["samples"][one], np.complex64) for one in args.channels]
        return RXStreamer(
            samples, self.get_rx_rate(chan), faults, 1_000_000 if self._model == "X310" else 20_000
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
