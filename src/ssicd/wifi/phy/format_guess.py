"""Tells which sample format some bytes are in, by which one describes them most briefly.

Radio samples are locally Gaussian. Read in their own format, they take fewer bits to describe under that
model than they occupy. Read in another, they look like random bytes, or at least more so.
"""

from math import e, log2, tau
from typing import NamedTuple

import numpy as np

from ssicd.wifi.phy.samples import KINDS, SampleFormat

_BLOCK_BYTES, _LEAST_BLOCKS, _MOST_BLOCKS = 512, 8, 64
_NONSENSE = 7.5  # bits for each byte; floats take about 6.7
_WORST = 9.0
_MARGIN = 0.4


class Misfit(NamedTuple):
    """The finding that samples are not in the format that was assumed."""

    likely: str
    is_certain: bool


def misfit(data: bytes | memoryview, assumed: SampleFormat) -> Misfit | None:
    """The format that fits the data clearly better than the assumed one, if there is any."""
    blocks = np.frombuffer(data, np.uint8)[: len(data) // _BLOCK_BYTES * _BLOCK_BYTES].reshape(
        -1, _BLOCK_BYTES
    )
    blocks = blocks[(blocks != 0).mean(axis=1) > 0.25][:_MOST_BLOCKS]  # padding says nothing
    if len(blocks) < _LEAST_BLOCKS:
        return None
    own = _bits_a_byte(blocks, assumed.type)
    least, likely = min((_bits_a_byte(blocks, SampleFormat(kind).type), kind) for kind in KINDS)
    return Misfit(likely, own > _NONSENSE) if least < min(own - _MARGIN, 8) else None


def _bits_a_byte(blocks: np.ndarray, kind: np.dtype) -> float:
    stored = blocks.view(kind).reshape(len(blocks), -1, 2)
    with np.errstate(all="ignore"):
        values = stored.astype(float)
        spread = np.sqrt(values.var(axis=1, keepdims=True).mean(axis=2, keepdims=True))
        steps = np.spacing(abs(stored)).astype(float) if kind.kind == "f" else np.ones(1)
        steps = np.where(stored == 0, np.maximum(steps, spread / 1e8), steps)
        bits = np.log2(np.maximum(spread / steps, 0.25)).mean(axis=(1, 2)) + log2(tau * e) / 2
    return float(np.minimum(np.nan_to_num(bits / kind.itemsize, nan=_WORST), _WORST).mean())
