"""Recovers any MAC frame (MPDU) from damaged copies of it, with nothing but its FCS to verify a guess.

The daemon knows hundreds of bits of a VC frame beforehand, and verifies with a 128-bit tag. Here no
bit is known, so the scrambler seeds are found by comparing the copies. Guesses are rationed, because a
wrong one passes the 32-bit frame check sequence (FCS) once in 2^32 times.
"""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssicd.aggregate.combining import steps
from ssicd.aggregate.combining.combiner import Combiner, Step, doubt_of
from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.combining.decoders import clip_to_int8, decode_together, make_decoders
from ssicd.aggregate.combining.descrambling import Method
from ssicd.aggregate.combining.lone_length import without_padding
from ssicd.aggregate.settings import BREAK, Cost, Mode
from ssicd.fec import crc_search, llr, scrambler
from ssicd.fec.crc import CRC_BYTES, crc_difference, crc_holds
from ssicd.fec.llr import Sums
from ssicd.wifi.phy.formats.extent import SERVICE_BITS
from ssicd.wifi.phy.frames import DamagedFrame

MAX_COPIES = 64
MAX_DECODINGS = 1024
SEARCHES, SEARCHED_BITS = 3, 10
"""Each search tries every pattern of SEARCHED_BITS bits.

With the decodings, that is 4,096 guesses at most.
"""

_IMPROVERS = steps.DSSS, steps.REREAD, steps.CANCEL, steps.CLEAN
_NOTHING = np.zeros(0, np.int8)
_SEED_TRIALS = 3
_RETRY = bytes([0, 0x08, 0, 0])
_COPIES_TRIED_ALONE = 4
# A retransmission may change the first four bytes, and with them the last four. Where copies disagree,
# their sum is wrong for a few bytes further.
_OWN_BYTES = (4, 10)
_STATES = np.arange(scrambler.PERIOD + 1)
_SUMS_OF_STATES = _STATES[:, None] ^ _STATES  # the sum of two sequences starts from the sum of their states


class Ration:
    """The guesses that are left for one list of frames."""

    def __init__(self) -> None:
        self.decodings, self.searches = MAX_DECODINGS, SEARCHES

    def verify(self, mpdu: bytes) -> bool:
        self.decodings -= 1
        return self.decodings >= 0 and crc_holds(mpdu)


class Solution(NamedTuple):
    mpdu: bytes
    """As it was sent in one of the copies."""
    modes: tuple[Mode, ...] = (Mode.JOINT,)
    """Those that find it."""


def recover(
    groups: Sequence[Sequence[DamagedFrame]], joint: bool, ration: Ration, method: Method
) -> Solution | None:
    """The first guess that passes the FCS, from groups of frames that may each be copies of one MPDU.

    Unless `joint`, it only adds the decoders' outputs, descrambled by this `method`.
    """
    sets, tried = [copies for group in groups if (copies := _copies(group, method))], []
    for copies in sets:
        tried.append(llr.add(copy.llrs for copy in copies))
        if ration.verify(guess := llr.decide(tried[-1])):
            return Solution(guess, (Mode.SSIC, Mode.JOINT))
    if not joint:
        return None
    for copies in takewhile(lambda _: ration.decodings > 0, (one for some in sets for one in _cases(some))):
        # Where copies differ, the FCS of their sum proves nothing, as its change was not received.
        are_equal = not any(copy.change for copy in copies)
        combiner = Combiner(_NOTHING, ration.verify if are_equal else lambda _: False)
        combiner.take(copies)
        own_ends = Step("own_ends", Cost.DECODING, steps.readings, partial(_try_own_ends, ration))
        deque(combiner.run([steps.TOGETHER, own_ends, *_IMPROVERS]), maxlen=0)
        if combiner.result:
            return Solution(combiner.result[1])
        if are_equal:
            tried.append(combiner.posterior)
    likeliest = sorted(tried, key=doubt_of)[: ration.searches]
    ration.searches -= len(likeliest)
    return next((Solution(guess) for posterior in likeliest for guess in _search(posterior)), None)


def _copies(frames: Sequence[DamagedFrame], method: Method) -> list[Copy]:
    """Those of the frames that have the most common length, once any padding is cut off."""
    frames = without_padding(frames)
    ((length, _),) = Counter(len(frame.mpdu) for frame in frames).most_common(1)
    if length < len(_RETRY) + CRC_BYTES:
        return []
    return [replace(Copy.of(frame, method), end=length) for frame in frames if len(frame.mpdu) == length]


def _cases(copies: Sequence[Copy]) -> Iterator[list[Copy]]:
    """Yield the copies under one hypothesis after another, on their seeds and their Retry bits.

    The seeds are ranked anew each time, as the work on a hypothesis leaves better readings.
    """
    body = _RETRY.ljust(copies[0].end - CRC_BYTES, b"\0")
    change = body + crc_difference(_RETRY, bytes(len(_RETRY)), len(body) - len(_RETRY))
    tried: list[list[int]] = []
    for _ in range(_SEED_TRIALS):
        if not (seeds := next((one for one in _likeliest_seeds(copies) if one not in tried), None)):
            return
        tried.append(seeds)
        for copy, seed in zip(copies, seeds, strict=True):
            copy.transmission.fix_seed(seed)
        heard = [bool(llr.decide(copy.soft_bytes(1, 2))[0] & _RETRY[1]) for copy in copies]
        as_heard, all_later = tuple(one != heard[0] for one in heard), (False, *[True] * (len(copies) - 1))
        for differ in dict.fromkeys([(False,) * len(copies), as_heard, all_later]):
            yield [
                replace(copy, change=change) if one else copy
                for copy, one in zip(copies, differ, strict=True)
            ]


def _try_own_ends(ration: Ration, combiner: Combiner) -> Iterator[float]:
    """Try guesses whose first and last bytes come from one copy alone, and the rest from all."""
    for count in _OWN_BYTES:
        prior = clip_to_int8(combiner.posterior)
        prior[: 8 * count] = prior[-8 * count :] = 0
        for copy in sorted(combiner.copies, key=_strength, reverse=True)[:_COPIES_TRIED_ALONE]:
            posterior = next(decode_together(make_decoders([replace(copy, change=b"")], prior), prior))
            if ration.verify(guess := llr.decide(posterior)):
                combiner.result = "own_ends", guess
                return
    yield BREAK


def _strength(copy: Copy) -> tuple[bool, float]:
    """A key that ranks soft copies above hard ones, and then by SNR."""
    return bool(copy.field), copy.transmission.reception.snr_db or 0


def _likeliest_seeds(copies: Sequence[Copy]) -> Iterator[list[int]]:
    """Yield a seed for each copy, for each seed of the strongest copy, likeliest first.

    Two copies differ by a scrambler sequence all along the MPDU, which shows how their seeds are related.
    The SERVICE fields of all copies then speak for one choice. A state here is the scrambler's register at
    the MPDU's first bit, which lies further on in an A-MPDU.
    """
    strongest = max(copies, key=_strength)
    reference = strongest.scrambled(0, strongest.end)
    fits = []  # [the strongest copy's state, this copy's state]
    for copy in copies:
        own = copy.scrambled(0, copy.end)
        differences = np.minimum(abs(own), abs(reference)) * np.sign(own) * np.sign(reference)
        fits.append(scrambler.seed_scores(differences)[_SUMS_OF_STATES] + _service_scores(copy))
    for state in np.argsort(-sum(fit.max(axis=1) for fit in fits), kind="stable"):
        yield [
            scrambler.seed_before(int(fit[state].argmax()), copy.offset)
            for fit, copy in zip(fits, copies, strict=True)
        ]


def _service_scores(copy: Copy) -> NDArray[np.int32]:
    """Score each scrambler state by the SERVICE field.

    A card has descrambled its bits already, most likely with the right seed, so state 0 is favoured.
    """
    service = copy.field.scrambler_start() if copy.field else np.ones(SERVICE_BITS, np.int8)
    return scrambler.seed_scores(service, -copy.offset % scrambler.PERIOD)


def _search(posterior: Sums) -> Iterator[bytes]:
    """The cheapest way, if any, to make the FCS hold by flipping some of the least reliable bits."""
    if len(posterior) < crc_search.MAX_BITS:
        positions = abs(posterior).argsort(kind="stable")[:SEARCHED_BITS]
        costs = abs(posterior[positions]).tolist()
        yield from (
            frame for _, frame in crc_search.corrections(llr.decide(posterior), positions.tolist(), costs, 1)
        )
