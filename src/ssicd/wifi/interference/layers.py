"""Finds the OFDM frames in one antenna's samples, and rebuilds them from their bits to subtract them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from math import ceil

import numpy as np
from numpy.typing import NDArray

from ssicd import native
from ssicd.fec.llr import Llrs
from ssicd.wifi.phy.formats import ofdm
from ssicd.wifi.phy.formats.ofdm import Samples
from ssicd.wifi.phy.formats.preamble import SAME_PREAMBLE
from ssicd.wifi.phy.layout import header_layout
from ssicd.wifi.phy.model import can_model, new_model
from ssicd.wifi.phy.plan import Plan, plan_for

LOOK_BACK = 44_000
"""Samples before the wanted frame in which another may begin: 2.2 ms, a full-size frame at 6 Mb/s."""
MARGIN = 1600
"""Samples on each side of the wanted frame that help to find 802.11b, and to decode another frame."""
MAX_OTHERS = 3
"""The most OFDM frames that are subtracted from over one."""

_FIRST_ROUNDS, _LATER_ROUNDS = 2, 1  # of expectation-maximisation
_LEAST_SCORE = 24  # of a preamble whose frame may be strong enough to decode
_LEAST_SNR = 0.1  # under which a frame is taken for a false alarm
_FEW_BITS = 16
_QUIET_BLOCK, _QUIET_SHARE = 256, 0.02  # samples, and their power over that around the wanted frame
_ENDED_SHARE = 1 / 8  # of the power at a frame's start
_BYTES = np.arange(256).astype(np.uint8).view(np.int8).astype(int)
# A decoder's weak opinions are largely fitted to the interference, and must not be subtracted from it.
_CAUTIOUS = (np.sign(_BYTES) * np.clip((abs(_BYTES) - 4) * 3 // 2, 0, 40)).astype(np.int8)


def cautious(posterior: Llrs) -> Llrs:
    """A decoder's LLRs as far as a model of the same samples can rely on them."""
    tempered: Llrs = _CAUTIOUS.take(posterior.view(np.uint8))
    return tempered


class Layer:
    """One OFDM frame in a scene, and what is subtracted for it."""

    def __init__(
        self, plan: Plan, start: int, frequency: float, symbols: range, rounds: int = _FIRST_ROUNDS
    ) -> None:
        """It models these data `symbols`, and its first reading takes so many `rounds`.

        If they are not the first, `start` is where a preamble would begin that led up to them.
        """
        self.plan = plan
        self.start = start
        self.snr = 0.0
        self._frequency = frequency
        self._symbols = symbols
        per_symbol = plan.coding.coded_length // plan.coding.symbols
        self._span = slice(symbols.start * per_symbol, symbols.stop * per_symbol)
        self._subtracted: Llrs | None = None  # the LLRs that its image in the residue was made from
        self._rounds = rounds
        self._is_settled = False

    @cached_property
    def model(self) -> native.FrameModel:
        return new_model(self.plan, self._frequency, self._symbols)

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
            self._is_settled = before is not None and int(np.sum(before != belief[self._span])) < _FEW_BITS
        return self.snr > _LEAST_SNR

    def restore(self, residue: Samples) -> None:
        if self._subtracted is not None:
            self.model.add_image(self._subtracted, 1, residue, self.start)
            self._subtracted = None

    def subtract(self, residue: Samples, coded: Llrs) -> None:
        self.restore(residue)
        self._subtracted = coded[self._span]
        self.model.add_image(self._subtracted, -1, residue, self.start)

    def read(self, residue: Samples, prior: Llrs | None) -> Llrs:
        """The frame's channel LLRs, with zeros outside the modelled symbols. It stays in the residue."""
        self.restore(residue)
        llrs = np.zeros(self.plan.coding.coded_length, np.int8)
        known = None if prior is None else prior[self._span]
        self.snr = self.model.read(residue, self.start, known, self._rounds, llrs[self._span])
        self._rounds = _LATER_ROUNDS
        return llrs


def subtract_frames(samples: Samples, first: int, end: int) -> Iterator[None]:
    """Take out narrowband signals, and the strongest OFDM frames that reach between `first` and `end`.

    It yields between any two pieces of work.
    """
    native.excise_narrowband(samples[max(first - MARGIN, 0) :])
    yield
    for layer in list(islice(find_frames(samples, first, end, []), 2 * MAX_OTHERS)):
        yield
        layer.decode_and_subtract(samples)


def find_frames(samples: Samples, first: int, end: int, taken: Sequence[int]) -> Iterator[Layer]:
    """The frames that reach between `first` and `end`, clearest first, except at the `taken` starts."""
    layout, begin = header_layout(), last_silence(samples, first, end)
    for start, frequency, score in sorted(
        native.search_preambles(samples[begin:end], layout, 0), key=lambda one: -one[2]
    ):
        start += begin
        if score < _LEAST_SCORE or start < 0 or any(abs(start - other) <= SAME_PREAMBLE for other in taken):
            continue
        turned, soft = native.demodulate_header(samples, start, frequency, layout)
        plan = plan_for(native.decode_header(turned, np.frombuffer(soft, np.int8)))
        if isinstance(plan, Plan) and can_model(plan) and start + plan.duration > first:
            rate = plan.signal.rate
            room = min(end + MARGIN // 2, len(samples)) - start - ofdm.data_start(rate)
            symbols = min(plan.coding.symbols, ceil(room / rate.period))
            yield Layer(plan, start, frequency, range(max(symbols, 1)))


def last_silence(samples: Samples, first: int, end: int) -> int:
    """The last place before `first` that no signal reaches across which could matter after it."""
    powers, before = _block_powers(samples[:end]), first // _QUIET_BLOCK
    quiet = np.flatnonzero(powers[:before] < _QUIET_SHARE * powers[before:].max(initial=0))
    return int(quiet[-1]) * _QUIET_BLOCK if len(quiet) else 0


def next_silence(samples: Samples, first: int) -> int:
    """The place by which a clear signal that begins at `first` has ended, or else the end of the samples."""
    powers, within = _block_powers(samples), first // _QUIET_BLOCK + 1
    quiet = np.flatnonzero(powers[within:] < min(2 * powers.min(), _ENDED_SHARE * powers[within]))
    return (within + int(quiet[0])) * _QUIET_BLOCK if len(quiet) else len(samples)


def _block_powers(samples: Samples) -> NDArray[np.float32]:
    blocks = (
        samples[: len(samples) // _QUIET_BLOCK * _QUIET_BLOCK].view(np.float32).reshape(-1, 2 * _QUIET_BLOCK)
    )
    powers: NDArray[np.float32] = np.einsum("ij,ij->i", blocks, blocks)
    return powers
