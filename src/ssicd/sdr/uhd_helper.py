"""Streams from one USRP into shared memory. ssicd.sdr.uhd_source starts this as a script.

It runs in a process of its own for three reasons: UHD holds the GIL for seconds while it opens a
device; it may crash when one is unplugged; and the distribution's `uhd` belongs to the system's
Python and numpy, not to ssicd's. So it imports nothing from ssicd.

Its arguments are the settings as JSON, and the descriptors of the shared memory and of a SEQPACKET socket.
The memory is a ring of slots, each with room for one block of samples.
Each message to ssicd is a JSON list:

    ["unusable", why]             this Python has no working uhd
    ["error", why]                the radio failed; the process ends
    ["ready", rate, description]
    ["count", name]               something to count, such as an overflow
    ["samples", count, missing, time]
                                  the next slot is full; ssicd sends a byte when it is free again
"""

import json
import mmap
import socket
import sys
import time
from typing import Any

STALL_SECONDS = 2.0
RECEIVE_TIMEOUT = 0.1


def import_uhd() -> Any:
    """Import and return `uhd`. Raises ImportError if it is missing or does not suit this numpy."""
    import numpy
    import uhd

    # Bindings built for numpy 1 import under numpy 2, and only fail when given an array. UHD has
    # had __version__ since well before it could be built for numpy 2.
    if int(numpy.__version__.split(".")[0]) >= 2 and not hasattr(uhd, "__version__"):
        raise ImportError(f"this uhd needs numpy below 2, and {sys.executable} has {numpy.__version__}")
    return uhd


class Radio:
    """One tuned USRP. It makes a single streamer and keeps it, because some devices crash after many."""

    def __init__(self, uhd: Any, settings: dict[str, Any]) -> None:
        self._uhd = uhd
        usrp = self._usrp = uhd.usrp.MultiUSRP(settings["args"])
        usrp.set_rx_rate(settings["rate"], 0)
        usrp.set_rx_freq(uhd.types.TuneRequest(settings["frequency"]), 0)
        if abs(usrp.get_rx_freq(0) - settings["frequency"]) > 100e3:
            tuned, wanted = usrp.get_rx_freq(0) / 1e6, settings["frequency"] / 1e6
            raise ValueError(f"it tunes to {tuned:g} MHz, not {wanted:g}; check its daughterboard's range")
        if (antenna := settings["antenna"]) is not None:
            if antenna not in (antennas := usrp.get_rx_antennas(0)):
                raise ValueError(f"it has no antenna {antenna!r}; use one of {', '.join(antennas)}")
            usrp.set_rx_antenna(antenna, 0)
        gains = usrp.get_rx_gain_range(0)
        usrp.set_rx_gain(
            (gains.start() + gains.stop()) / 2 if settings["gain"] is None else settings["gain"], 0
        )
        self.rate = float(usrp.get_rx_rate(0))
        if self.rate < 0.999 * settings["rate"]:  # coerced downwards: take the next rate up
            usrp.set_rx_rate(usrp.get_rx_rates(0).clip(1.2 * settings["rate"], True), 0)
            self.rate = float(usrp.get_rx_rate(0))
        self.description = (
            f"{usrp.get_mboard_name(0)} at {usrp.get_rx_freq(0) / 1e6:g} MHz, {self.rate / 1e6:g} MS/s, "
            f"gain {usrp.get_rx_gain(0):g} dB, antenna {usrp.get_rx_antenna(0)}"
        )
        arguments = uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels = [0]
        self.streamer = usrp.get_rx_stream(arguments)

    def command(self, mode: str) -> None:
        command = self._uhd.types.StreamCMD(getattr(self._uhd.types.StreamMode, mode))
        command.stream_now = True
        self.streamer.issue_stream_cmd(command)


def stream(uhd: Any, radio: Radio, slots: Any, link: socket.socket) -> None:
    """Fill the slots with samples until ssicd closes the socket.

    Samples that find no free slot are lost, as in an overflow.
    """
    metadata, codes = uhd.types.RXMetadata(), uhd.types.RXMetadataErrorCode
    spare, filled, freed = slots[0].copy(), 0, 0
    expected: int | None = None  # the timestamp of the next sample, in samples
    last_samples = time.monotonic()
    radio.command("start_cont")
    while True:
        try:
            while link.recv(1, socket.MSG_DONTWAIT):
                freed += 1
            return
        except BlockingIOError:
            room = filled - freed < len(slots)
        count = radio.streamer.recv(slots[filled % len(slots)] if room else spare, metadata, RECEIVE_TIMEOUT)
        if count:
            last_samples = time.monotonic()
        if count and room:
            first = metadata.time_spec.to_ticks(radio.rate) if metadata.has_time_spec else expected or 0
            jump = 0 if expected is None else first - expected
            missing = 0 if abs(jump) <= 1 else max(jump, 1)  # one tick is rounding
            say(link, "samples", count, missing, last_samples)
            filled, expected = filled + 1, first + count
        elif count:
            say(link, "count", "overflows")

        if metadata.error_code == codes.overflow:
            say(link, "count", "transport_losses" if metadata.out_of_sequence else "overflows")
        elif metadata.error_code not in (codes.none, codes.timeout):
            say(link, "count", "stream_errors")
        if time.monotonic() - last_samples > STALL_SECONDS:
            raise TimeoutError(f"no samples for {STALL_SECONDS:g} s; is it unplugged?")
        if metadata.error_code == codes.timeout and not count:  # a B210 may stop after an overflow
            say(link, "count", "stream_restarts")
            radio.command("stop_cont")
            radio.command("start_cont")


def say(link: socket.socket, *message: object) -> None:
    """Send ssicd one of the messages that are listed at the top of this file."""
    link.send(json.dumps(message).encode())


def main(settings: dict[str, Any], memory_fd: int, link: socket.socket) -> None:
    try:
        uhd = import_uhd()
    except Exception as error:
        say(link, "unusable", str(error)[:500])
        return
    import numpy

    slots = numpy.frombuffer(mmap.mmap(memory_fd, 0), numpy.complex64).reshape(-1, 1, settings["slot"])
    try:
        radio = Radio(uhd, settings)
        say(link, "ready", radio.rate, radio.description)
        try:
            stream(uhd, radio, slots, link)
        finally:
            radio.command("stop_cont")
    except ConnectionError:
        pass  # ssicd has gone
    except Exception as error:  # UHD's own come as RuntimeError, KeyError, ValueError, OSError...
        say(link, "error", " ".join(str(error).split())[:500])


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), int(sys.argv[2]), socket.socket(fileno=int(sys.argv[3])))
