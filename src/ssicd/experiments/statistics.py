"""Estimates with 95 % confidence intervals, as the columns NAME, NAME_low and NAME_high."""

from collections.abc import Sequence
from itertools import pairwise
from math import log, sqrt

Z = 1.96


def _columns(name: str, value: float, low: float, high: float) -> dict[str, float]:
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def proportion(name: str, events: int, trials: int) -> dict[str, float]:
    """The share `events / trials`, with Wilson's interval, which holds even with few events or none."""
    if not trials:
        return _columns(name, 0, 0, 1)
    centre = (events + Z**2 / 2) / (trials + Z**2)
    half = Z * sqrt(events * (trials - events) / trials + Z**2 / 4) / (trials + Z**2)
    return _columns(name, events / trials, centre - half if events else 0, min(centre + half, 1))


def mean(name: str, total: float, squares: float, trials: int, scale: float = 1) -> dict[str, float]:
    """The mean of values that are not negative, from their sum and the sum of their squares."""
    value = total / trials
    half = Z * sqrt(max(squares / trials - value**2, 0) / trials)
    return _columns(name, scale * value, scale * max(value - half, 0), scale * (value + half))


def quantile(name: str, ordered: Sequence[float], share: float) -> dict[str, float]:
    """The value below which this share of the sorted values lie, with an interval from their ranks."""
    count = len(ordered)
    half = Z * sqrt(count * share * (1 - share))
    ranks = (min(max(round(count * share + step) - 1, 0), count - 1) for step in (0, -half, half))
    return _columns(name, *(ordered[rank] for rank in ranks))


def crossing(curve: Sequence[tuple[float, float]], level: float) -> float | None:
    """The x at which a falling curve passes `level`, or None if it does not.

    It interpolates between two points with y on a log scale.
    """
    for (x0, y0), (x1, y1) in pairwise(curve):
        if y0 > level >= y1:
            return x0 + (x1 - x0) * log(y0 / level) / log(y0 / max(y1, level / 100))
    return None


def value_at(curve: Sequence[tuple[float, float]], x: float) -> float:
    """The curve's value at x, by linear interpolation, which never understates a convex curve."""
    (x0, y0), (x1, y1) = next(pair for pair in pairwise(curve) if pair[0][0] <= x <= pair[1][0])
    return y0 + (y1 - y0) * (x - x0) / (x1 - x0)
