"""The steps of a `Combiner`: decoders turn the evidence into guesses, and improvers give better evidence.

The two feed each other. What all copies say together trains each one's estimates of channel and noise, and
lets the wanted frame be subtracted, so that a frame on top of it can be decoded and subtracted in turn.
`STEPS` in searching/order.py has their order, and docs/results.md says what each rescues.
"""

from collections.abc import Callable, Hashable, Iterator
from itertools import combinations, islice
from typing import TypeAlias

from ssicd.aggregate.combining import corrections
from ssicd.aggregate.combining.combiner import Combiner, Step
from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.combining.decoders import clip_to_int8, decode_together, make_decoders
from ssicd.aggregate.combining.patch import Patch
from ssicd.aggregate.combining.pilots import lead_of
from ssicd.aggregate.settings import BREAK, Cost
from ssicd.fec import llr
from ssicd.wifi.interference.layers import cautious
from ssicd.wifi.phy.calibration import recalibrated
from ssicd.wifi.phy.model import can_model

MAX_SUBSETS = 4
MAX_REREAD = 8
"""The most copies of one frame that are demodulated again from their samples."""

_BLOCK_BITS, _LOST_LLR = 256, 2  # a block whose mean LLR is no more than this has been wiped out

Guesses: TypeAlias = Iterator[tuple[str, bytes]]
"""Guesses at the frame, each after the name of its method. They are computed only on demand."""


def decoder(
    name: str, cost: Cost, need: Callable[[Combiner], Hashable], guesses: Callable[[Combiner], Guesses]
) -> Step:
    """The step that proposes these guesses."""

    def run(combiner: Combiner) -> Iterator[float]:
        any(combiner.propose(way, frame) for way, frame in guesses(combiner))
        return iter(())

    return Step(name, cost, need, run)


# Decoders


def readings(combiner: Combiner) -> Hashable:
    """Changes whenever a decoding of all copies could come out differently."""
    count = sum(copy.transmission.readings for copy in combiner.copies)
    return (combiner.changes, count, combiner.is_guessing) if combiner.copies else None


def _copies(least: int) -> Callable[[Combiner], Hashable]:
    """The need of a step that is taken once for each set of so many copies."""
    return lambda combiner: combiner.changes if len(combiner.copies) >= least else None


def _alone(combiner: Combiner) -> Guesses:
    return (("alone", copy.mpdu[copy.start : copy.end]) for copy in combiner.copies)


def _sum(combiner: Combiner) -> Guesses:
    yield "sum", llr.decide(llr.add(copy.llrs for copy in combiner.copies))


def _together(combiner: Combiner) -> Guesses:
    """Add the copies' channel LLRs where the codes allow, and let the other decoders exchange theirs."""
    prior = combiner.prior(combiner.length)
    decoders = make_decoders(combiner.usable, prior, combiner.is_guessing)
    is_merged = any(one.uses_prior and one.copies > 1 for one in decoders)
    way = "channel" if is_merged else "sum" if len(combiner.usable) > 1 else "pilots"
    for posterior in decode_together(decoders, prior):
        yield _helper(combiner) or way, llr.decide(posterior)
        way = "exchange"
    combiner.conclude(posterior)


def _corrected(combiner: Combiner) -> Guesses:
    return ((_helper(combiner) or "search", frame) for frame in corrections.by_crc(combiner.posterior))


def _subsets(combiner: Combiner) -> Guesses:
    """A copy that is sure and wrong spoils any sum that it is in, and would then mislead the improvers."""
    copies = combiner.copies
    subsets = (subset for size in range(len(copies) - 1, 1, -1) for subset in combinations(copies, size))
    for subset in islice(subsets, MAX_SUBSETS):
        prior = combiner.prior(min(copy.length for copy in subset))
        for posterior in decode_together(make_decoders(subset, prior, combiner.is_guessing), prior):
            yield "subset", llr.decide(posterior)


def _helper(combiner: Combiner) -> str | None:
    """The method that a decoding counts under, if it has had better evidence than the receivers gave."""
    scenes = [patch.scene for patch in combiner.patches if patch.transmission.readings]
    if any(scene.has_cancelled for scene in scenes):
        return "cancellation"
    if combiner.is_guessing:
        return "samples" if scenes else "pilots"
    return None


ALONE = decoder("alone", Cost.ADDING, _copies(1), _alone)
SUM = decoder("sum", Cost.ADDING, _copies(2), _sum)
TOGETHER = decoder("together", Cost.ADDING, readings, _together)
SUBSETS = decoder("subsets", Cost.DECODING, _copies(3), _subsets)
CRC = decoder("crc", Cost.DECODING, readings, _corrected)


# Improvers


def _without_patch(combiner: Combiner) -> Copy | None:
    """One at a time, as one copy is mostly enough once 802.11b is off it."""
    return next(
        (one for one in combiner.copies[-MAX_REREAD:] if one.transmission.plan and not one.patch), None
    )


def _remove_dsss(combiner: Combiner) -> Iterator[float]:
    if copy := _without_patch(combiner):
        copy.remove_dsss()
    return iter(())


def _share_beliefs(combiner: Combiner) -> None:
    believed = cautious(clip_to_int8(combiner.posterior))
    for copy in combiner.usable:
        if copy.field:
            copy.believe(lead_of(copy, True), believed)


def _in_turn(combiner: Combiner, patches: list[Patch], improve: Callable[[Patch], None]) -> Iterator[float]:
    """Decode after each patch, as one may be enough, and the next then knows more of the frame."""
    for index, patch in enumerate(patches):
        if index:
            yield BREAK
        _share_beliefs(combiner)
        improve(patch)
        yield from combiner.take_step(TOGETHER)
        if combiner.result:
            return


def _reread(combiner: Combiner) -> Iterator[float]:
    """Guess more of the frame's bits, and estimate each channel anew with all that is believed."""
    _share_beliefs(combiner)
    for copy in combiner.copies:
        one = copy.transmission
        if copy.patch and one.plan and can_model(one.plan):
            copy.patch.reread()
        elif one.field and one.field.snapshot and not (copy.patch and copy.patch.scene.has_cancelled):
            one.adopt(recalibrated(one.field, one.belief()))
    combiner.is_guessing = any(copy.field for copy in combiner.copies)
    return iter(())


def _to_clean(combiner: Combiner) -> Hashable:
    return combiner.progress if any(patch.cleanings_left for patch in combiner.patches) else None


def _clean(combiner: Combiner) -> Iterator[float]:
    """Where a stretch is wiped out in all copies, better estimates alone change nothing."""
    blocks = abs(combiner.posterior[: len(combiner.posterior) // _BLOCK_BITS * _BLOCK_BITS])
    is_wiped_out = (blocks.reshape(-1, _BLOCK_BITS).sum(axis=1) <= _LOST_LLR * _BLOCK_BITS).any()
    patches = [patch for patch in combiner.patches if patch.cleanings_left]
    return _in_turn(combiner, patches, lambda patch: patch.clean(not is_wiped_out))


def _to_cancel(combiner: Combiner) -> Hashable:
    """One round may be idle, as another frame may be gaining while this one is not."""
    is_possible = any(patch.cancellings_left for patch in combiner.patches)
    return (combiner.progress, combiner.idle_rounds > 0) if is_possible else None


def _cancel(combiner: Combiner) -> Iterator[float]:
    progress = combiner.progress
    patches = [patch for patch in combiner.patches if patch.cancellings_left]
    yield from _in_turn(combiner, patches, Patch.cancel)
    if combiner.progress == progress:
        combiner.idle_rounds += any(patch.scene.other_lengths for patch in patches)


DSSS = Step("dsss", Cost.DECODING, _without_patch, _remove_dsss)
REREAD = Step("reread", Cost.DECODING, _copies(1), _reread)
CANCEL = Step("cancel", Cost.CANCELLING, _to_cancel, _cancel)
CLEAN = Step("clean", Cost.CANCELLING, _to_clean, _clean)
