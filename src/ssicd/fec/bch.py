"""The BCH(63,7) code: minimum distance 31, and few enough codewords to try them all."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssicd.fec.llr import Bits

LENGTH = 63
MESSAGE_BITS = 7
GENERATOR = 0o5231045543503271737
"""The generator polynomial, with the coefficient of x^i in bit i.

Its roots are a^1 ... a^30, where a^6 + a + 1 = 0.
"""


def _codeword(message: int) -> list[int]:
    """The multiple of the generator whose lowest seven coefficients are the message."""
    word = 0
    for power in range(MESSAGE_BITS):
        if (word ^ message) >> power & 1:
            word ^= GENERATOR << power
    return [word >> power & 1 for power in range(LENGTH)]


CODEWORDS: Bits = np.array([_codeword(message) for message in range(1 << MESSAGE_BITS)], np.uint8)
_SIGNS = (1.0 - 2.0 * CODEWORDS.T).astype(np.float32, order="C")


def _correlations(llrs: NDArray[Any]) -> NDArray[np.float32]:
    rows = llrs.astype(np.float32, order="C").reshape(-1, LENGTH)
    correlations: NDArray[np.float32] = (rows @ _SIGNS).reshape(*llrs.shape[:-1], -1)
    return correlations


def decode(llrs: NDArray[Any]) -> NDArray[np.intp]:
    """The most likely message for each row of 63 LLRs."""
    messages: NDArray[np.intp] = _correlations(llrs).argmax(axis=-1)
    return messages


def best_fit(llrs: NDArray[Any]) -> NDArray[np.float32]:
    """The correlation of each row of 63 LLRs with its most likely codeword."""
    fits: NDArray[np.float32] = _correlations(llrs).max(axis=-1)
    return fits
