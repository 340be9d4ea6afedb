"""Demodulates a packet's copies again and again from their samples, each time knowing more of their bits.

What all copies say together trains each copy's estimates of channel and noise, and lets the wanted frame be
subtracted so that a frame on top of it can be decoded and subtracted in turn. Better LLRs then say more.
"""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np

from ssicd.aggregate import search
from ssicd.aggregate.combining import Group, usable_copies
from ssicd.aggregate.copy import Copy
from ssicd.aggregate.decoders import clip_to_int8, decode_together, known_payload, make_decoders
from ssicd.aggregate.pilots import LLC, HeaderGuesser, certain_prior, guess_stamp
from ssicd.aggregate.scheduler import Stage
from ssicd.fec import llr, scrambler
from ssicd.fec.llr import LLR_MAX, Llrs, Sums
from ssicd.wifi.interference.cancellation import Scene
from ssicd.wifi.interference.layers import cautious

MAX_ROUNDS = 4
MAX_CANCELLING_ROUNDS = 8

_PROGRESS = 0.85  # a round must leave less than this share of the doubt, or it counts as idle
_SEARCHED = 4  # candidates of the CRC search in each round
_BLOCK_BITS, _LOST_LLR = 256, 2  # a block whose mean LLR is no more than this is lost


def reread(
    group: Group, scenes: Mapping[Copy, Scene], guesser: HeaderGuesser, cancel: bool
) -> Iterator[tuple[str, bytes] | Stage]:
    """Yield candidates, and a Stage between any two pieces of work. Other copies take part as they are.

    To `cancel` is to subtract other OFDM frames, which takes several times as long.
    """
    copies, length = usable_copies(group)
    scenes = {copy: scenes[copy] for copy in copies if copy in scenes}
    prior = guess_stamp(certain_prior(group.encoded_header, length), group.connection, group.vcs, length)
    guesses = {copy: guesser.guess(copy.nic, copy.start - len(LLC)) for copy in copies}
    posterior: Sums = prior.astype(np.int16)
    least_doubt, idle, stage = np.inf, 0, Stage.SEPARATE if cancel else Stage.REFINE
    for round_ in range(MAX_CANCELLING_ROUNDS if cancel else MAX_ROUNDS):
        has_changed = not round_
        for copy, scene in (
            scenes.items() if round_ else [one for one in scenes.items() if one[1].llrs is None]
        ):
            yield stage
            belief = _coded_belief(copy, posterior, guesses[copy])
            is_cleaner = round_ and (scene.cancel(belief) if cancel else scene.clean(belief))
            # Where a stretch is wiped out, better estimates alone change nothing.
            if not round_ or is_cleaner or (not cancel and _is_nowhere_lost(posterior)):
                scene.read(belief)
                has_changed = True
        if not has_changed:
            return
        way = "cancellation" if any(scene.has_cancelled for scene in scenes.values()) else "samples"
        channels = {copy: scene.llrs for copy, scene in scenes.items() if scene.llrs is not None}
        for posterior in decode_together(make_decoders(copies, prior, channels, guesses), prior):
            yield way, llr.decide(posterior)
        yield from ((way, frame) for frame in islice(search.candidates(posterior), _SEARCHED))
        doubt = np.maximum(LLR_MAX // 2 - abs(posterior), 0).sum()
        idle = idle + 1 if doubt >= _PROGRESS * least_doubt else 0
        if idle > cancel:  # another frame may be gaining while this one is not
            return
        least_doubt = min(doubt, least_doubt)


def _is_nowhere_lost(posterior: Sums) -> bool:
    blocks = abs(posterior[: len(posterior) // _BLOCK_BITS * _BLOCK_BITS]).reshape(-1, _BLOCK_BITS)
    return bool(blocks.sum(axis=1).min() > _LOST_LLR * _BLOCK_BITS)


def _coded_belief(copy: Copy, posterior: Sums, header_guess: Llrs) -> Llrs:
    """The LLRs of a copy's coded bits that follow from those of the VC frame and of the headers before it."""
    assert copy.field
    coding, first = copy.field.coding, copy.offset + 8 * copy.start
    plain = known_payload(copy, coding, header_guess)
    plain[first : first + len(posterior)] = cautious(clip_to_int8(posterior))
    return coding.encode_soft(llr.flip(plain, scrambler.sequence(copy.mask.seed, len(plain))))
