"""Samples from a USRP, by way of a helper process: see uhd_helper.py."""

import json
import logging
import mmap
import os
import socket
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from ssicd.config.model import UhdReceiver
from ssicd.errors import SsicdError
from ssicd.wifi.phy.ofdm import SAMPLE_RATE
from ssicd.wifi.phy.samples import NOTHING, PAUSE, Chunk, Resampler

log = logging.getLogger(__name__)

SLOT = 1 << 14
"""The samples in one slot of the shared memory, which is 0.8 ms of them."""
SLOTS = 320
"""The number of slots. They hold a little more than the 0.25 s by which the receiver may fall behind."""
OPEN_SECONDS = 120
"""How long the helper may take to open the device. Loading an FPGA image takes a while."""
SILENCE_SECONDS = 5
"""A streaming helper that sends no samples for this long counts as hung."""

PYTHONS = ("/usr/bin/python3", sys.executable)
"""The interpreters that are tried in turn, until one has a working `uhd` module."""


class UhdSource:
    """A Source that starts the helper process, and reads its samples from shared memory."""

    def __init__(self, config: UhdReceiver, counts: Counter[str]) -> None:
        self._counts = counts
        self._settings = {
            "args": config.args,
            "frequency": config.centre_hz,
            "gain": config.gain,
            "antenna": config.antenna,
            "rate": SAMPLE_RATE,
            "slot": SLOT,
        }
        self._memory = os.memfd_create("ssicd-samples")
        os.ftruncate(self._memory, SLOTS * SLOT * 8)
        self._slots = np.frombuffer(mmap.mmap(self._memory, 0), np.complex64).reshape(SLOTS, SLOT)
        self._pythons = [python for python in dict.fromkeys(PYTHONS) if os.access(python, os.X_OK)]
        self._unusable: list[str] = []
        self._resample: Resampler | None = None
        self._taken = 0
        self._start()

    def _start(self) -> None:
        self._link, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._link.settimeout(0.2)
        self._deadline = time.monotonic() + OPEN_SECONDS
        with theirs:
            descriptors = self._memory, theirs.fileno()
            helper = Path(__file__).with_name("uhd_helper.py")
            self._process = subprocess.Popen(
                [self._pythons.pop(0), "-B", helper, json.dumps(self._settings), *map(str, descriptors)],
                stdin=subprocess.DEVNULL,
                pass_fds=descriptors,
                process_group=0,
                env={"UHD_LOG_CONSOLE_LEVEL": "warning", "UHD_LOG_FASTPATH_DISABLE": "1", **os.environ},
            )

    def read(self, not_before: float) -> Chunk:
        while (chunk := self._next_message(not_before)) is None:
            pass
        return chunk

    def _next_message(self, not_before: float) -> Chunk | None:
        """Handle one message from the helper. Returns None if it gives `read` nothing to return."""
        try:
            text = self._link.recv(8192)
        except TimeoutError:
            if time.monotonic() > self._deadline:
                raise SsicdError("UHD does not answer") from None
            return PAUSE
        except ConnectionResetError:  # it ended with our bytes unread; its last message can still be read
            text = self._link.recv(8192)
        if not text:
            raise SsicdError(f"UHD crashed (status {self._stop()})")
        match json.loads(text):
            case ["samples", count, missing, arrived] if self._resample:
                self._deadline = time.monotonic() + SILENCE_SECONDS
                if self._taken:
                    self._free_slot()
                samples = self._slots[self._taken % SLOTS, :count]
                self._taken += 1
                missing = missing and max(round(missing * self._resample.ratio), 1)
                if arrived < not_before:
                    return Chunk(NOTHING, missing, late=max(round(count * self._resample.ratio), 1))
                return Chunk(self._resample(samples), missing, arrived=arrived)
            case ["count", name]:
                self._counts[name] += 1
                return PAUSE if name == "stream_restarts" else None
            case ["ready", rate, description]:
                self._deadline = time.monotonic() + SILENCE_SECONDS
                self._resample = Resampler(rate)
                log.info("opened %s", description)
            case ["unusable", why]:
                self._try_next_python(why)
            case [_, why]:
                raise SsicdError(why)
        return PAUSE

    def _free_slot(self) -> None:
        try:
            self._link.send(b".")
        except OSError:
            log.debug("the UHD helper has ended")  # the next read says why

    def _try_next_python(self, why: str) -> None:
        self._unusable.append(why)
        if not self._pythons:
            reasons = "; ".join(dict.fromkeys(self._unusable))
            raise SsicdError(f"UHD's Python module is not usable ({reasons}); `apt install python3-uhd`")
        self._stop()
        self._start()

    def _stop(self) -> int:
        self._link.close()
        try:
            return self._process.wait(1)
        except subprocess.TimeoutExpired:
            self._process.kill()
            return self._process.wait()

    def close(self) -> None:
        self._stop()
        os.close(self._memory)
