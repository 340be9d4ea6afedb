"""The steps of a pursuit, in the order in which it tries them."""

from collections.abc import Iterator
from math import inf

from ssicd.aggregate.combining import steps
from ssicd.aggregate.combining.combiner import Step
from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.searching.lengths import LONGEST_TRANSMISSION
from ssicd.aggregate.searching.pursuit import Pursuit
from ssicd.aggregate.searching.want import CLOSE, Portion
from ssicd.aggregate.settings import Cost, Mode, Settings


def _hole_step(name: str, cost: Cost, only_ours: bool) -> Step:
    def need(pursuit: Pursuit) -> Copy | None:
        likely = (one for one in pursuit.holes if one.transmission.is_for_us or not one.transmission.plan)
        return next(likely if only_ours else iter(pursuit.holes), None)

    def run(pursuit: Pursuit) -> Iterator[float]:
        if hole := need(pursuit):
            pursuit.compare(hole)
        return iter(())

    return Step(name, cost, lambda pursuit: (hole := need(pursuit)) and (hole, pursuit.changes), run)


def _sweep_step(name: str, cost: Cost, reach: float, open_reach: float, is_deep: bool = False) -> Step:
    """Beside a twin, the `open_reach` holds for as long as the card may simply be yet to send its copy."""

    def need(pursuit: Pursuit) -> tuple[Portion, ...]:
        stretches = pursuit.stretches.values() if pursuit.want.headers or not is_deep else ()
        portions = (
            one.next_portion(open_reach if one.is_open and pursuit.copies else reach, is_deep)
            for one in stretches
        )
        return tuple(filter(None, portions))

    return Step(name, cost, need, lambda pursuit: pursuit.sweep(need(pursuit)))


_DIG = _sweep_step("dig", Cost.SEPARATING, LONGEST_TRANSMISSION, LONGEST_TRANSMISSION, is_deep=True)
STEPS = [
    steps.ALONE,
    steps.TOGETHER,
    steps.SUBSETS,
    steps.DSSS,
    Step("lengthen", Cost.DECODING, Pursuit.cut_short, Pursuit.lengthen),
    _hole_step("holes", Cost.DECODING, only_ours=True),
    _sweep_step("close", Cost.DECODING, CLOSE, CLOSE),
    steps.REREAD,
    _sweep_step("near", Cost.DECODING, LONGEST_TRANSMISSION, 2 * CLOSE),
    steps.CRC,
    steps.CANCEL,
    steps.CLEAN,
    _hole_step("other_holes", Cost.CANCELLING, only_ours=False),
    _sweep_step("wide", Cost.CANCELLING, inf, inf),
    _DIG,
]
"""All steps, with those first that give the most packets for their time."""


def steps_for(settings: Settings) -> list[Step]:
    """The steps that a pursuit may take."""
    if settings.mode is not Mode.JOINT:
        return [steps.ALONE, steps.SUM] if settings.mode is Mode.SSIC else []
    return [step for step in STEPS if settings.collisions or step not in (steps.CANCEL, _DIG)]
