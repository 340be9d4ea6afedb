"""Reads one wanted frame from under other signals, which it rebuilds and subtracts as far as it can.

Strong narrowband signals are cut out. What is left, such as a frame that is too fast to decode, is met by
the weights of the native FrameModel. The more is known of the wanted frame, the more of it can be
taken out in turn, so that the others become easier to decode.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from math import ceil

import numpy as np

from ssicd import native
from ssicd.fec import llr
from ssicd.fec.llr import Llrs
from ssicd.wifi.phy import ofdm
from ssicd.wifi.phy.layout import header_layout
from ssicd.wifi.phy.model import can_model, new_model
from ssicd.wifi.phy.ofdm import Samples
from ssicd.wifi.phy.plan import Plan, plan_for

LOOK_BACK = 44_000
"""Samples before the wanted frame in which another may begin: 2.2 ms, a full-size frame at 6 Mb/s."""
MARGIN = 1600
"""Samples on each side of the wanted frame that help to find 802.11b, and to decode another frame."""
MAX_OTHERS = 3
"""The most OFDM frames that are subtracted from over one."""

_FIRST_ROUNDS, _LATER_ROUNDS = 2, 1  # of expectation-maximisation
_SAME_START = 24  # samples within which two preambles cannot be told apart
_LEAST_SCORE = 24  # of a preamble whose frame may be strong enough to decode
_LEAST_SNR = 0.1  # under which a frame is taken for a false alarm
_LEAST_EXCISED = 8  # windows, from which the wanted frame is worth a fresh start
_MOST_SEARCHES = 3  # for other frames, each after more has been subtracted
_FEW_BITS = 16
_QUIET_BLOCK, _QUIET_SHARE = 256, 0.02  # samples, and their power over that around the wanted frame
_BYTES = np.arange(256).astype(np.uint8).view(np.int8).astype(int)
# A decoder's weak opinions are largely fitted to the interference, and must not be subtracted from it.
_CAUTIOUS = (np.sign(_BYTES) * np.clip((abs(_BYTES) - 4) * 3 // 2, 0, 40)).astype(np.int8)


def cautious(posterior: Llrs) -> Llrs:
    """A decoder's LLRs as far as a model of the same samples can rely on them."""
    tempered: Llrs = _CAUTIOUS.take(posterior.view(np.uint8))
    return tempered


class _Layer:
    """One OFDM frame in a scene, and what is subtracted for it."""

    def __init__(self, plan: Plan, start: int, frequency: float, symbols: int) -> None:
        self.plan = plan
        self.start = start
        self.snr = 0.0
        self.model = new_model(plan, frequency, symbols)
        self._symbols = symbols
        self._count = symbols * plan.coding.coded_length // plan.coding.symbols
        self._subtracted: Llrs | None = None  # the LLRs that its image in the residue was made from
        self._rounds = _FIRST_ROUNDS
        self._is_settled = False

    def forget(self, residue: Samples) -> None:
        """Begin the estimates of channel and phase anew at the next reading."""
        self.restore(residue)
        self.model, self._rounds = new_model(self.plan, self.model.frequency, self._symbols), _FIRST_ROUNDS

    def decode_and_subtract(self, residue: Samples) -> bool:
        """Read it with what it was last decoded to, and subtract it. Returns False if nothing is there."""
        if self._is_settled:
            return True
        before, llrs = self._subtracted, self.read(residue, self._subtracted)
        if self.snr > _LEAST_SNR:
            self.subtract(residue, belief := self.plan.coding.believe(llrs, cautious))
            # Once it has been fitted to bits that no longer change, another round would give the same image.
            self._is_settled = before is not None and int(np.sum(before != belief[: self._count])) < _FEW_BITS
        return self.snr > _LEAST_SNR

    def restore(self, residue: Samples) -> None:
        if self._subtracted is not None:
            self.model.add_image(self._subtracted, 1, residue, self.start)
            self._subtracted = None

    def subtract(self, residue: Samples, coded: Llrs) -> None:
        self.restore(residue)
        self._subtracted = coded[: self._count]
        self.model.add_image(self._subtracted, -1, residue, self.start)

    def read(self, residue: Samples, prior: Llrs | None) -> Llrs:
        """The frame's channel LLRs, with zeros after the modelled symbols. It stays in the residue."""
        self.restore(residue)
        llrs = np.zeros(self.plan.coding.coded_length, np.int8)
        known = None if prior is None else prior[: self._count]
        self.snr = self.model.read(residue, self.start, known, self._rounds, llrs[: self._count])
        self._rounds = _LATER_ROUNDS
        return llrs


class Scene:
    """The samples of one radio around one wanted frame. LLRs are of coded bits, in the decoder's order."""

    def __init__(
        self, samples: Samples, start: int, plan: Plan, frequency: float, look_back: Callable[[], Samples]
    ) -> None:
        """The frame begins at `start`, and `samples` become the scene's to change.

        They need reach only MARGIN beyond the frame. `look_back` gives those that come before them, which
        only `cancel` has a use for.
        """
        self.llrs: Llrs | None = None
        """The result of the last reading."""
        self._residue = samples
        self._look_back = look_back
        self._searches = 0
        self._wanted = _Layer(plan, start, frequency, plan.coding.symbols)
        self._end = start + plan.duration
        self._others: list[_Layer] = []
        self._dsss: Samples | None = None  # what has been subtracted for 802.11b
        self._is_excised: bool | None = None
        self._near = slice(max(start - MARGIN, 0), self._end + MARGIN)
        self._cancel_dsss()

    @property
    def size(self) -> int:
        """The bytes of memory that it takes, roughly."""
        return 2 * self._residue.nbytes

    @property
    def snr(self) -> float:
        """The wanted frame's power over noise and interference, at the last reading."""
        return self._wanted.snr

    @property
    def other_lengths(self) -> set[int]:
        """The bytes in each of the other OFDM frames that have been found."""
        return {other.plan.coding.length for other in self._others}

    @property
    def has_cancelled(self) -> bool:
        return bool(self._others or self._is_excised) or self._dsss is not None

    def read(self, prior: Llrs | None) -> Llrs:
        """The wanted frame's channel LLRs. `prior` trains the estimates of channel and noise."""
        self.llrs = self._wanted.read(self._residue, prior)
        return self.llrs

    def read_quickly(self) -> Llrs | None:
        """The wanted frame's LLRs by the receiver's own demodulator, which takes a fifth as long as `read`.

        The result is None where that would add nothing: if nothing is subtracted, or `read` has been called.
        """
        if self._dsss is None or self.llrs is not None:
            return None
        plan, frame = self._wanted.plan, self._residue[self._wanted.start : self._end + native.DRIFT_MARGIN]
        size = np.float32(np.linalg.norm(frame[: ofdm.SIGNAL_START]) / ofdm.SIGNAL_START**0.5 + 1e-15)
        llrs = np.empty(plan.coding.coded_length, np.int8)
        native.read_field(frame * (1 / size), 0, self._wanted.model.frequency, plan.field, None, llrs)
        return llrs

    def clean(self, wanted: Llrs) -> bool:
        """Take out narrowband signals, and more of 802.11b, given what is believed of the wanted frame.

        That must have been read before. Returns whether this has changed anything.
        """
        is_first, has_changed = self._is_excised is None, self._dsss is not None
        if self._dsss is not None:
            self._wanted.subtract(self._residue, wanted)
            self._residue[self._near] += self._dsss
            self._cancel_dsss()
        if is_first:  # once, as it cannot be undone
            self._wanted.restore(self._residue)
            self._is_excised = native.excise_narrowband(self._residue[self._near]) >= _LEAST_EXCISED
            if self._is_excised:
                self._wanted.forget(self._residue)
        return has_changed or bool(is_first and self._is_excised)

    def cancel(self, wanted: Llrs) -> bool:
        """Decode and subtract the other OFDM frames, likewise. Returns whether there is any."""
        if not self._searches:
            self._prepend(self._look_back())
        self._wanted.subtract(self._residue, wanted)
        taken = [layer.start for layer in (self._wanted, *self._others)]
        found = _find_frames(self._residue, self._wanted.start, self._end, taken)
        new = list(islice(found, MAX_OTHERS - len(self._others))) if self._searches < _MOST_SEARCHES else []
        self._searches += 1
        self._others = [other for other in self._others + new if other.decode_and_subtract(self._residue)]
        if any(other.start < self._wanted.start + ofdm.HT_TRAINING_START for other in new):
            self._wanted.forget(self._residue)  # its first estimates were made from a buried preamble
        return bool(self._others)

    def _prepend(self, earlier: Samples) -> None:
        self._residue, shift = np.concatenate([earlier, self._residue]), len(earlier)
        self._wanted.start += shift
        self._end += shift
        self._near = slice(self._near.start + shift, self._near.stop + shift)

    def _cancel_dsss(self) -> None:
        near = self._residue[self._near]
        before = near.copy()
        self._dsss = before - near if native.cancel_dsss(near) else None


class SceneOfTwo(Scene):
    """The same for a radio with two antennas. Each is read by itself, and their LLRs are added."""

    def __init__(
        self,
        samples: Samples,
        start: int,
        plan: Plan,
        frequency: float,
        look_back: Callable[[], Samples],
        second: Scene,
    ) -> None:
        super().__init__(samples, start, plan, frequency, look_back)
        self._second = second

    @property
    def size(self) -> int:
        return super().size + self._second.size

    def read(self, prior: Llrs | None) -> Llrs:
        self.llrs = llr.saturate(llr.add([super().read(prior), self._second.read(prior)]))
        return self.llrs

    def read_quickly(self) -> None:
        """The receiver has nulled 802.11b already, as far as its demodulator can."""

    def clean(self, wanted: Llrs) -> bool:
        return super().clean(wanted) | self._second.clean(wanted)

    def cancel(self, wanted: Llrs) -> bool:
        return super().cancel(wanted) | self._second.cancel(wanted)


def subtract_frames(samples: Samples, first: int, end: int) -> Iterator[None]:
    """Take out narrowband signals, and the strongest OFDM frames that reach between `first` and `end`.

    It yields between any two pieces of work.
    """
    native.excise_narrowband(samples[max(first - MARGIN, 0) :])
    yield
    for layer in list(islice(_find_frames(samples, first, end, []), 2 * MAX_OTHERS)):
        yield
        layer.decode_and_subtract(samples)


def _find_frames(samples: Samples, first: int, end: int, taken: Sequence[int]) -> Iterator[_Layer]:
    """The frames that reach between `first` and `end`, clearest first, except at the `taken` starts."""
    layout, begin = header_layout(), _last_silence(samples, first, end)
    for start, frequency, score in sorted(
        native.search_preambles(samples[begin:end], layout, 0), key=lambda one: -one[2]
    ):
        start += begin
        if score < _LEAST_SCORE or start < 0 or any(abs(start - other) <= _SAME_START for other in taken):
            continue
        turned, soft = native.demodulate_header(samples, start, frequency, layout)
        plan = plan_for(native.decode_header(turned, np.frombuffer(soft, np.int8)))
        if isinstance(plan, Plan) and can_model(plan) and start + plan.duration > first:
            rate = plan.signal.rate
            room = min(end + MARGIN // 2, len(samples)) - start - ofdm.data_start(rate)
            symbols = min(plan.coding.symbols, ceil(room / rate.period))
            yield _Layer(plan, start, frequency, max(symbols, 1))


def _last_silence(samples: Samples, first: int, end: int) -> int:
    """The last place before `first` that no signal reaches across which could matter after it."""
    end = min(end, len(samples))
    blocks = samples[: end // _QUIET_BLOCK * _QUIET_BLOCK].view(np.float32).reshape(-1, 2 * _QUIET_BLOCK)
    powers, before = np.einsum("ij,ij->i", blocks, blocks), first // _QUIET_BLOCK
    quiet = np.flatnonzero(powers[:before] < _QUIET_SHARE * powers[before:].max(initial=0))
    return int(quiet[-1]) * _QUIET_BLOCK if len(quiet) else 0
