"""Frames that overlap on the air."""

from collections.abc import Sequence
from math import tau

from numpy.random import Generator

from ssicd.channel.path import GAP, carrier, noise
from ssicd.wifi.phy.ofdm import Samples

SLOT = 180
"""Samples in a backoff slot of 9 µs."""
FIRST_WINDOW = 16
"""Slots from which a first try draws its backoff. Each retry doubles them."""

_JITTER = 8  # samples: hidden senders stand at different distances


def backoff(attempt: int, rng: Generator) -> int:
    """In samples."""
    return int(rng.integers(FIRST_WINDOW << attempt)) * SLOT + int(rng.integers(_JITTER))


def collide(
    frames: Sequence[Samples],
    starts: Sequence[int],
    offsets_hz: Sequence[float],
    snr_db: float,
    rng: Generator,
) -> Samples:
    """With a GAP before and after. The SNR is that of a frame of unit power."""
    first = min(starts) - GAP
    heard = noise(
        max(start + len(frame) for frame, start in zip(frames, starts, strict=True)) - first + GAP,
        -snr_db,
        rng,
    )
    for frame, start, hz in zip(frames, starts, offsets_hz, strict=True):
        heard[start - first :][: len(frame)] += frame * carrier(len(frame), hz, rng.uniform(0, tau))
    return heard


def different_offsets(rng: Generator) -> tuple[int, int]:
    """Of one sender against another, in two collisions: neither is 0, and they are not the same."""
    slots = rng.choice([slot for slot in range(1 - FIRST_WINDOW, FIRST_WINDOW) if slot], 2, replace=False)
    first, second = (int(slot) * SLOT + int(rng.integers(_JITTER)) for slot in slots)
    return first, second
