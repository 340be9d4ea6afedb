"""A streaming 802.11a/g/n receiver: samples at 20 MS/s in, hard and soft frames out."""

from collections import Counter
from collections.abc import Callable
from math import inf, tau
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ssicd import native
from ssicd.fec.crc import crc_holds
from ssicd.wifi.mac import ampdu
from ssicd.wifi.phy.collision_watch import CLEAN_SNR, Collision, CollisionWatch
from ssicd.wifi.phy.frames import Frame, HardFrame, Place, Reception, SoftField, decibels, frames_in
from ssicd.wifi.phy.history import History
from ssicd.wifi.phy.layout import header_layout
from ssicd.wifi.phy.ofdm import SAMPLE_RATE, Samples, Shorts
from ssicd.wifi.phy.plan import Plan, plan_for
from ssicd.wifi.phy.tones import ToneSurvey
from ssicd.wifi.phy.transmitter import long_symbol

MAX_CHUNK = native.Scanner.MAX_CHUNK
"""Chunks of any size will do; those of this size cost least."""

_MAY_BE_COLLISIONS = ("bad_signal", "bad_ht_signal", "over_budget")
_CUT_SHORT = 200  # samples that a whole frame may lack: the scanner's margin and an unfinished block

_Read: TypeAlias = tuple[Plan, bytes, int, float, float, float, float]  # see native/__init__.pyi


class Heard(NamedTuple):
    """The frames and collisions that some samples have completed. Each list is in order of time."""

    frames: list[Frame]
    collisions: list[Collision]


class Receiver:
    """Finds and decodes the frames in a stream of samples.

    Call `receive` with each chunk, and `finish` at the end or at a gap. What comes out does not depend on
    how the stream is cut into chunks.
    """

    def __init__(
        self, keep_samples: bool = True, collisions: bool = False, history: History | None = None
    ) -> None:
        """With `keep_samples`, a damaged frame can be demodulated again, and takes six times the memory.

        With `collisions`, it also reports the stretches in which frames may have collided. With a
        `history`, frames and collisions do not bring their samples, but say where those are in it.
        """
        self._keep_samples = keep_samples and not history
        self._history = history
        self.sample_rate = history.sample_rate if history else SAMPLE_RATE
        """It is lower in a narrow channel. Only times depend on it; `offset_hz` is as at 20 MS/s."""
        self.counts: Counter[str] = Counter()
        self._scanner = native.Scanner(long_symbol(), header_layout(), history.ring if history else None)
        self._survey = ToneSurvey(self._scanner)
        self._watch = CollisionWatch(self._scanner, copies_samples=not history) if collisions else None
        self._received = self._dsss_frames = 0
        self._shift = 0  # the stream's positions less the scanner's, which knows nothing of gaps

    @property
    def position(self) -> int:
        """The position in the stream of the next sample."""
        return self._received + self._shift

    @property
    def horizon(self) -> int:
        """A position in the stream before which no frame that is still to come starts."""
        return self._scanner.horizon() + self._shift

    def feed(self, samples: Samples | Shorts) -> list[Frame]:
        """Like `receive`, but it returns only the frames."""
        return self.receive(samples).frames

    def flush(self) -> list[Frame]:
        """Like `finish`, but it returns only the frames."""
        return self.finish().frames

    def receive(self, samples: Samples | Shorts, time: float | None = None) -> Heard:
        """Take the next samples of the stream, and return what they complete.

        `time` is when the last of them arrived, for the history. By default the stream begins at 0.
        """
        heard = self._scan(samples)
        if self._history and len(samples):
            self._history.mark(self._received, self.position / self.sample_rate if time is None else time)
        if self._scanner.dsss_frames != self._dsss_frames:
            self.counts["unsupported_dsss"] = self._dsss_frames = self._scanner.dsss_frames
        return heard

    def _scan(self, samples: Samples | Shorts) -> Heard:
        heard, scanner = Heard([], []), self._scanner
        are_shorts = samples.ndim == 2
        if not (
            are_shorts
            or (samples.dtype == np.complex64 and samples.flags.c_contiguous and samples.flags.aligned)
        ):
            samples = np.require(samples, np.complex64, ["C_CONTIGUOUS", "ALIGNED"])
        append: Callable[[Any], int] = scanner.append_shorts if are_shorts else scanner.append
        done, total = 0, len(samples)
        while done < total:
            until_survey = self._survey.due - self._received
            count = min(total - done, MAX_CHUNK, until_survey)
            if invalid := append(samples if count == total else samples[done : done + count]):
                self.counts["invalid_samples"] += invalid
            done += count
            self._received += count
            if count == until_survey and self._survey.run():
                self.counts["tones"] += 1
            self._drain(heard)
            if self._watch and self._watch.open:
                heard.collisions.extend(self._watch.look_until(scanner.horizon()))
        return heard

    def finish(self, missing: int = 0) -> Heard:
        """Return what is still pending when the stream ends, pauses, or goes on after `missing` samples."""
        scanner, heard = self._scanner, Heard([], [])
        end = scanner.received()
        while scanner.horizon() < end or (self._watch and self._watch.open):
            needed = scanner.missing()
            if scanner.received() + needed > end + _CUT_SHORT and needed:
                self.counts["cut_short"] += 1
            frames, collisions = self._scan(np.zeros(needed + _CUT_SHORT, np.complex64))
            heard = Heard(heard.frames + frames, heard.collisions + collisions)
        self._shift += missing - (scanner.received() - end)
        if self._watch:
            self._watch.resume(self._shift)
        return heard

    def _drain(self, heard: Heard) -> None:
        """Read every frame that the scanner has enough samples for."""
        scanner, watch = self._scanner, self._watch
        while True:
            routine: list[_Read] = []
            least_snr = inf if watch and watch.open else CLEAN_SNR if watch else 0
            other = scanner.scan(plan_for, least_snr, routine)
            for read in routine:
                heard.frames.append(HardFrame(read[1], self._reception(read)))
                self._note_whole(read)
            if routine:
                self.counts["good"] += len(routine)
            if other is None:
                return
            if not isinstance(other, str):
                self._judge(heard, other)
                continue
            self.counts[other] += 1
            if watch and other in _MAY_BE_COLLISIONS:
                heard.collisions.extend(watch.note(scanner.frame_start(), 0, 0, False))

    def _note_whole(self, read: _Read) -> None:
        if self._history:
            self._history.note_whole(read[2])

    def _reception(self, read: _Read) -> Reception:
        plan, _, start, snr, frequency, preamble_frequency, power = read
        place = Place(start, plan.header, preamble_frequency, power) if self._history else None
        offset_hz = frequency * (SAMPLE_RATE / tau)
        return Reception(
            start + self._shift, plan.coding.rate, decibels(snr), offset_hz, plan.aggregated, place
        )

    def _judge(self, heard: Heard, read: _Read) -> None:
        """Handle a frame that is not routine: damaged, aggregated or perhaps in a collision."""
        (plan, psdu, start, snr, *_), reception = read, self._reception(read)
        mpdus = ampdu.mpdus(psdu, plan.aggregated)
        good = bool(mpdus) and all(map(crc_holds, mpdus))
        if self._watch and (snr < CLEAN_SNR or self._watch.open):
            heard.collisions.extend(self._watch.note(start, start + plan.duration, snr, good))
        if good:
            heard.frames.extend(HardFrame(mpdu, reception) for mpdu in mpdus)
            self.counts["good"] += len(mpdus)
            self._scanner.pass_frame()
            self._note_whole(read)
        else:
            heard.frames.extend(self._salvage(plan, reception))

    def _salvage(self, plan: Plan, reception: Reception) -> list[Frame]:
        """The frames of a PSDU with errors, with soft bits for those that are damaged."""
        psdu, llrs, head = self._scanner.salvage(plan.field)
        snapshot = self._scanner.snapshot(plan.field) if self._keep_samples else None
        field = SoftField(plan.coding, np.frombuffer(llrs, np.int8), np.frombuffer(head, np.int8), snapshot)
        frames = frames_in(psdu, reception, field)
        for frame in frames:
            self.counts["good" if isinstance(frame, HardFrame) else "damaged"] += 1
        return frames
