"""The quasi-cyclic LDPC codes of 802.11n."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from ssicd import native
from ssicd.fec.ldpc_prototypes import PROTOTYPES
from ssicd.fec.llr import Bits, Llrs

COLUMNS = 24


class Share(NamedTuple):
    """How many bits of each kind are sent of one codeword, in the order in which they are sent."""

    information: int
    """The information bits sent. The others are shortened: they are zeros, and are not sent."""
    parity: int
    """The parity bits sent. The others are punctured."""
    repeated: int
    """The bits that are then sent a second time, starting again from the first."""


class LdpcCode:
    """The code with one codeword length (648, 1296 or 1944 bits) and one rate."""

    def __init__(self, length: int, rate: Fraction) -> None:
        rows = PROTOTYPES[length, str(rate)].strip().splitlines()
        self.base = [[-1 if entry == "-" else int(entry) for entry in row.split()] for row in rows]
        self.lift = length // COLUMNS
        """The size of the square block that each entry of the prototype matrix stands for."""
        self.length = length
        self.information_bits = int(length * rate)
        self.decoder = native.LdpcDecoder(self.base, self.lift)

    def parity(self, information: Bits) -> Bits:
        """The parity bits of each row of information bits.

        The parity part of the matrix is one column of weight three and then a staircase. Summed,
        all layers leave only that column's block; each further block follows from one layer.
        """
        lift, layers = self.lift, len(self.base)
        blocks = information.reshape(len(information), -1, lift)
        doubled = np.concatenate([blocks, blocks], axis=2)
        syndromes = np.zeros((len(information), layers, lift), np.uint8)
        for layer, row in enumerate(self.base):
            for column, shift in enumerate(row[:-layers]):
                if shift >= 0:
                    syndromes[:, layer] ^= doubled[:, column, shift : shift + lift]
        first = np.bitwise_xor.reduce(syndromes, axis=1)
        for layer, row in enumerate(self.base):
            if row[-layers] >= 0:
                syndromes[:, layer] ^= np.roll(first, -row[-layers], axis=1)
        others = np.bitwise_xor.accumulate(syndromes[:, :-1], axis=1)
        return np.concatenate([first, others.reshape(len(information), -1)], axis=1)

    def encode(self, bits: Bits, shares: Sequence[Share]) -> Bits:
        """Spread `bits` over one codeword for each share, and return the bits to send."""
        pieces = np.split(bits, np.cumsum([share.information for share in shares])[:-1])
        information = np.zeros((len(shares), self.information_bits), np.uint8)
        for row, piece in zip(information, pieces, strict=True):
            row[: len(piece)] = piece
        sent = []
        for share, piece, parity in zip(shares, pieces, self.parity(information), strict=True):
            distinct = np.concatenate([piece, parity[: share.parity]])
            sent.append(np.resize(distinct, sum(share)) if share.repeated else distinct)
        return np.concatenate(sent)

    def decode(
        self, llrs: Llrs, shares: Sequence[Share], prior: Llrs | None = None, posterior: Llrs | None = None
    ) -> Llrs:
        """The extrinsic LLR of each information bit: its posterior less its prior.

        A codeword whose checks all hold comes out saturated. `posterior`, if given, is filled with the LLRs
        of the bits sent.
        """
        extrinsic = np.empty(sum(share.information for share in shares), np.int8)
        self.decoder.decode(llrs, shares, prior, extrinsic, posterior)
        return extrinsic


ldpc_code = cache(LdpcCode)
