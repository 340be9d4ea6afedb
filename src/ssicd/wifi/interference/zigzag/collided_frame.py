"""One frame within one collision: read from what the others leave, and taken out as far as it is known."""

from math import tau

import numpy as np

from ssicd import native
from ssicd.fec import llr, scrambler
from ssicd.fec.crc import crc_holds
from ssicd.fec.llr import Llrs
from ssicd.wifi.interference.zigzag import beliefs
from ssicd.wifi.interference.zigzag.image import Imager
from ssicd.wifi.interference.zigzag.twins import HEAD_BYTES, FrameMatch
from ssicd.wifi.mac import ampdu
from ssicd.wifi.phy import transmitter
from ssicd.wifi.phy.coding import SERVICE_BITS, SERVICE_BYTES
from ssicd.wifi.phy.frames import Frame, Reception, SoftField, decibels, frames_in
from ssicd.wifi.phy.layout import header_layout
from ssicd.wifi.phy.ofdm import SAMPLE_RATE, SYMBOL, Samples
from ssicd.wifi.phy.plan import Plan, plan_for

_NOTHING: Llrs = np.zeros(0, np.int8)
_REFIT_EVERY = 3  # times that it is cancelled, once the first few have settled its channel
_LEAD = 16  # samples before its start that the demodulator may look at


class CollidedFrame:
    def __init__(self, residue: Samples, start: int, frequency: float, length: int) -> None:
        """`residue` is the collision less all images, shared with the other frames in it.

        It has zeros after its first `length` samples, which are the real ones.
        """
        self.start = start
        self.plan: Plan | None = None
        self.llrs = _NOTHING
        """From this collision alone; certain once it is `whole`."""
        self.twins: dict[CollidedFrame, tuple[FrameMatch, bool]] = {}
        """With whether this is the first of their bond."""
        self.known = 0.0
        """How many of its coded bits, counted softly."""
        self.whole = False
        self.is_alone = False
        """Whether all else has been taken out of its collision."""
        self._residue = residue
        self._room = length - start
        self._imager = Imager(frequency)
        self._image: Samples = np.zeros(0, np.complex64)
        self._points: Samples | None = None
        self._pilots: Samples | None = None
        self._fits = 0
        self.snr = self._clock_offset = 0.0
        self._psdu = b""
        self._head = b""  # of the PSDU, once it is beyond doubt

    @property
    def may_borrow_header(self) -> bool:
        return not (self.twins or self.whole or (self.is_alone and self.plan))

    def read(self) -> None:
        """Demodulate it, header and all. Under interference, it keeps a header that a twin vouches for."""
        if self.whole:
            return
        if self.is_alone or not self.twins:
            header = native.read_header(
                self._alone(SYMBOL * 8), _LEAD, self._imager.frequency, header_layout()
            )
            if isinstance(plan := plan_for(header), Plan) and self.has_room_for(plan):
                self.adopt(plan)
        if self.plan:
            self.llrs, self.snr, self._clock_offset = self.demodulate(self.plan)

    def has_room_for(self, plan: Plan) -> bool:
        return plan.duration <= self._room + SYMBOL

    def adopt(self, plan: Plan) -> None:
        if not self.plan or plan.header != self.plan.header:
            self.plan, self._points, self._pilots, self.known = plan, None, None, 0
            self.part_from_twins()

    def part_from_twins(self) -> None:
        for twin in self.twins:
            del twin.twins[self]
        self.twins.clear()

    def demodulate(self, plan: Plan) -> tuple[Llrs, float, float]:
        """LLRs, SNR and clock offset, if that were its header."""
        llrs = np.empty(len(plan.coding.sent_mask()), np.int8)
        pilots = self._pilots if plan is self.plan else None
        samples = self._alone(plan.duration + _LEAD)
        return llrs, *native.read_field(samples, _LEAD, self._imager.frequency, plan.field, pilots, llrs)

    def decode(self) -> None:
        """With what its twins have heard."""
        if self.whole or not self.plan:
            return
        coding = self.plan.coding
        for twin, (frame_match, is_first) in self.twins.items():
            first, second = (self, twin) if is_first else (twin, self)
            if not frame_match.settled and first._head and second._head:
                frame_match.settle(first._head, second._head)
            elif not frame_match.settled and (is_first or twin.whole):
                frame_match.guess_headers(first.llrs, second.llrs)
        posterior, signs = beliefs.decode(coding, self._heard(guessing=False))
        seed = int(scrambler.seed_scores(posterior[:SERVICE_BITS]).argmax())
        self._psdu = llr.pack((posterior < 0) ^ scrambler.sequence(seed, len(posterior)))[SERVICE_BYTES:]
        mpdus = ampdu.mpdus(self._psdu, self.plan.aggregated)
        if mpdus and all(map(crc_holds, mpdus)):
            coded = coding.encode(coding.scramble(self._psdu, seed))
            self.whole, self.llrs, signs = True, llr.from_bits(coded, 100), 1 - 2 * coded.astype(np.float32)
        elif not all(frame_match.settled for frame_match, _ in self.twins.values()):
            # A guess may help to cancel it, but must not lend it a twin's header and FCS.
            signs = beliefs.decode(coding, self._heard(guessing=True))[1]
        sure = self.whole or abs(posterior[: SERVICE_BITS + 8 * HEAD_BYTES]).min() == llr.LLR_MAX
        self._head = self._psdu[:HEAD_BYTES] * bool(sure)
        self.known = float(abs(signs).sum())
        self._points, certain = beliefs.expected_points(signs, coding.rate)
        self._pilots = (self._points * certain).reshape(-1)

    def cancel(self) -> None:
        """Take what is known of it out of the residue, in place of what was known before."""
        if self.plan and self._points is not None:
            sent = transmitter.waveform(
                self._points, self.plan.signal, self.plan.header[1:3], self._clock_offset
            )
        else:
            sent = transmitter.training()
        size = min(sent.shape[1] // SYMBOL + 1, (len(self._residue) - self.start) // SYMBOL) * SYMBOL
        span = self._residue[self.start :]
        parts = span[:size].view(np.float32).reshape(-1, 2 * SYMBOL)
        noise = np.einsum("ij,ij->i", parts, parts) / np.float32(SYMBOL) + np.float32(1e-7)
        span[: len(self._image)] += self._image
        self._fits += 1
        anew = self.whole or self._fits <= _REFIT_EVERY or self._fits % _REFIT_EVERY == 0
        self._image = self._imager.fit(sent, span[:size], noise, anew)
        span[:size] -= self._image

    def frames(self, origin: int) -> list[Frame]:
        """Hard or soft. `origin` is the residue's position in the stream."""
        assert self.plan
        coding, offset_hz = self.plan.coding, self._imager.frequency * SAMPLE_RATE / tau
        reception = Reception(
            origin + self.start, coding.rate, decibels(self.snr), offset_hz, self.plan.aggregated
        )
        return frames_in(self._psdu, reception, SoftField(coding, self.llrs, _NOTHING))

    def _heard(self, guessing: bool) -> Llrs:
        told = (
            frame_match.carry(twin.llrs, is_first, len(self.llrs), guessing)
            for twin, (frame_match, is_first) in self.twins.items()
        )
        return np.clip(llr.add([self.llrs, *told]), -127, 127).astype(np.int8)

    def _alone(self, size: int) -> Samples:
        samples = self._residue[self.start - _LEAD : self.start + size].copy()
        some = samples[_LEAD:][: len(self._image)]
        some += self._image[: len(some)]
        return samples
