"""A streaming 802.11a/g/n receiver: samples at 20 MS/s in, hard and soft frames out."""

from collections import Counter
from dataclasses import dataclass
from math import log10, tau

import numpy as np

from ssicd import native
from ssicd.fec.convolutional import viterbi
from ssicd.wifi import ofdm, signal
from ssicd.wifi.coding import Coding, coding_for
from ssicd.wifi.deframer import deframe
from ssicd.wifi.frames import Frame, HardFrame, Reception
from ssicd.wifi.front_end import MAX_CHUNK, FrontEnd
from ssicd.wifi.layout import HEADER_SYMBOLS, data_layout, header_layout
from ssicd.wifi.ofdm import Samples
from ssicd.wifi.signal import Signal, UndecodableError
from ssicd.wifi.transmitter import BASE_RATE, long_symbol

MAX_FRAME = 110_000
"""Samples in the longest frame that L-SIG can announce, rounded up."""

# A frame that fails is searched for another inside it. However many preambles overlap, each
# sample is demodulated at most this often on average.
MAX_PASSES = 3
_MAX_CREDIT = 4 * MAX_FRAME

_STRIDE = native.Detector.STRIDE
_LOOK_BEHIND = native.Detector.LOOK_BEHIND
_LOOK_AHEAD = native.Detector.LOOK_AHEAD
_DRIFT_MARGIN = 16  # samples by which a slow sender's last symbol may come late
_SYMBOL_LLRS = BASE_RATE.coded_bits
_HT, _VHT = 0b110, 0b100  # which of the header's symbols are turned by 90 degrees


@dataclass(slots=True)
class _Announced:
    """A frame whose header has been read. Positions are in the stream."""

    start: int
    end: int
    frequency: float
    power: float
    header: Signal
    coding: Coding


class Receiver:
    """What comes out does not depend on how the stream is cut into chunks."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._front = FrontEnd(self.counts)
        self._detector = native.Detector(long_symbol())
        self._header_llrs = np.empty(HEADER_SYMBOLS * _SYMBOL_LLRS, np.int8)
        self._search_from = -4 * _STRIDE
        self._announced: _Announced | None = None
        self._credit, self._credited_to = _MAX_CREDIT, 0
        self._skipped = 0

    @property
    def horizon(self) -> int:
        """No frame that is still to come out starts before this position."""
        return self._oldest_needed() + self._skipped

    def feed(self, samples: Samples) -> list[Frame]:
        """The frames that these samples complete, in order of their start."""
        samples = np.ascontiguousarray(samples, np.complex64)
        frames: list[Frame] = []
        for first in range(0, len(samples), MAX_CHUNK):
            self._front.append(samples[first : first + MAX_CHUNK], self._oldest_needed())
            self._drain(frames)
        return frames

    def flush(self, missing: int = 0) -> list[Frame]:
        """The frames still held when the stream ends, pauses, or goes on after `missing` samples."""
        end, frames = self._front.received, []
        while self._search_from < end or self._announced:
            needed = self._announced.end + _DRIFT_MARGIN - self._front.end if self._announced else 0
            if self._announced and self._announced.end > end + _DRIFT_MARGIN:
                self.counts["cut_short"] += 1
            frames += self.feed(np.zeros(max(needed, 0) + _LOOK_AHEAD, np.complex64))
        self._skipped += missing - (self._front.received - end)
        return frames

    def _oldest_needed(self) -> int:
        return self._announced.start - _LOOK_BEHIND if self._announced else self._search_from - _LOOK_BEHIND

    def _drain(self, frames: list[Frame]) -> None:
        samples, origin = self._front.samples, self._front.start
        while True:
            if self._announced is None:
                preamble, trigger = self._detector.find(samples, self._search_from - origin)
                self._search_from = trigger + origin
                if preamble is None:
                    return
                self._resume_at(origin + max(trigger + _STRIDE, preamble.start + ofdm.SYMBOL + _STRIDE))
                try:
                    self._announced = self._announce(samples, preamble)
                except UndecodableError as reason:
                    self.counts[str(reason)] += 1
                    continue
            if self._announced.end + _DRIFT_MARGIN > self._front.end:
                return
            frames += self._decode(samples, self._announced)
            self._announced = None

    def _resume_at(self, position: int) -> None:
        self._search_from = max(self._search_from, position - position % _STRIDE)

    def _announce(self, samples: Samples, preamble: native.Preamble) -> _Announced:
        header = self._read_header(samples, preamble)
        rate = header.rate
        coding = coding_for(rate, header.length)
        duration = ofdm.data_start(rate, header.extension_symbols) + coding.symbols * (ofdm.FFT + rate.guard)
        if duration > MAX_FRAME:
            raise UndecodableError("bad_ht_signal")
        start = self._front.start + preamble.start
        self._credit = min(self._credit + MAX_PASSES * (start - self._credited_to), _MAX_CREDIT)
        self._credited_to = start
        if duration > self._credit:
            raise UndecodableError("over_budget")
        self._credit -= duration
        return _Announced(start, start + duration, preamble.frequency, preamble.power, header, coding)

    def _read_header(self, samples: Samples, preamble: native.Preamble) -> Signal:
        llrs = self._header_llrs
        turned = native.demodulate(samples, preamble, header_layout(), llrs).turned
        if turned == 0b011 or turned == 0b111:
            raise UndecodableError("unsupported_greenfield")
        legacy = viterbi(llrs[:_SYMBOL_LLRS])
        header = signal.read_legacy(int.from_bytes(legacy, "little"))
        if header.rate is not BASE_RATE:
            return header
        if turned == _HT:
            return signal.read_ht(int.from_bytes(viterbi(llrs[_SYMBOL_LLRS:]), "little"))
        if header.length % 3 == 0:
            if turned == _VHT:
                raise UndecodableError("unsupported_vht")
        elif viterbi(llrs[_SYMBOL_LLRS : 2 * _SYMBOL_LLRS]) == legacy:
            raise UndecodableError("unsupported_he")
        return header

    def _decode(self, samples: Samples, frame: _Announced) -> list[Frame]:
        header, coding = frame.header, frame.coding
        start = frame.start - self._front.start
        llrs = np.empty(coding.symbols * len(ofdm.bit_order(header.rate)), np.int8)
        quality = native.demodulate(
            samples[: start + frame.end - frame.start + _DRIFT_MARGIN],
            native.Preamble(start, frame.frequency, frame.power),
            data_layout(header.rate, header.extension_symbols),
            llrs,
        )
        snr_db = 10 * log10(quality.snr) if quality.snr > 1e-3 else -30.0
        offset_hz = quality.frequency * ofdm.SAMPLE_RATE / tau
        reception = Reception(frame.start + self._skipped, header.rate, snr_db, offset_hz, header.aggregated)
        frames = deframe(llrs, coding, reception)
        good = 0
        for mpdu in frames:
            good += type(mpdu) is HardFrame
        self.counts["good"] += good
        if good == len(frames) > 0:
            self._resume_at(frame.end - 2 * _STRIDE)
        else:
            self.counts["damaged"] += max(len(frames) - good, 1)
        return frames
