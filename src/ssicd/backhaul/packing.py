"""Packs LLRs and their positions into as few bits as they need. Fields are written highest bit first."""

from math import ceil
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ssicd.fec import llr
from ssicd.fec.llr import Bits, Llrs

Positions: TypeAlias = NDArray[np.intp]
"""Indices of bits in a frame, in an order that never descends."""

LLR_BITS = 6


class BitReader:
    """Reads fields from an array of bits, and raises ValueError if it runs out."""

    def __init__(self, bits: Bits) -> None:
        self._bits = bits

    def take(self, count: int) -> Bits:
        if count > len(self._bits):
            raise ValueError("cut short")
        taken, self._bits = self._bits[:count], self._bits[count:]
        return taken

    def numbers(self, count: int, width: int) -> NDArray[np.intp]:
        """Read `count` unsigned numbers of `width` bits each."""
        if count > len(self._bits):  # even with no width, each has at least a bit to come
            raise ValueError("cut short")
        bits = self.take(count * width).reshape(count, width)
        numbers: NDArray[np.intp] = bits @ (1 << np.arange(width)[::-1])
        return numbers


def _fields(numbers: NDArray[Any], width: int) -> Bits:
    """The low `width` bits of each number, one after another."""
    bits: Bits = (numbers[:, None] >> np.arange(width, dtype=numbers.dtype)[::-1] & 1).astype(np.uint8)
    return bits.reshape(-1)


def pack_llrs(llrs: Llrs) -> bytes:
    """The bytes of `WIRE.values`, made four LLRs at a time, which is ten times as fast for a whole frame."""
    padded = np.concatenate([llr.saturate(llrs), np.zeros(-len(llrs) % 4, np.int8)])
    a, b, c, d = (padded.view(np.uint8) & 0x3F).reshape(-1, 4).T.copy()
    triples = np.stack([a * 4 | b >> 4, b * 16 | c >> 2, c * 64 | d], axis=1)
    return triples.tobytes()[: ceil(len(llrs) * LLR_BITS / 8)]


def unpack_llrs(data: bytes, count: int) -> Llrs:
    """The inverse of `pack_llrs`. Raises ValueError if the data are too short."""
    if count * LLR_BITS > 8 * len(data):
        raise ValueError("cut short")
    size = 3 * ceil(count / 4)
    a, b, c = np.frombuffer(data[:size].ljust(size, b"\0"), np.uint8).reshape(-1, 3).T.copy()
    at_the_top = np.stack([a, a * 64 | b >> 2, b * 16 | c >> 4, c * 4], axis=1)
    return llr.saturate(at_the_top.reshape(-1)[:count].view(np.int8) >> 8 - LLR_BITS)


class Packing(NamedTuple):
    """A format for LLRs and positions. The protocol uses WIRE."""

    value_bits: int = LLR_BITS
    """The bits for each LLR. With fewer than six, it loses its lowest bits."""
    compact: bool = True
    """Whether positions are Elias-Fano coded. If not, each is written in full."""

    def values(self, llrs: Llrs, hard: bool = False) -> Bits:
        """Encode LLRs in two's complement, or only their signs if `hard`."""
        if hard:
            return (llrs < 0).view(np.uint8)
        sizes = np.abs(llr.saturate(llrs)) >> LLR_BITS - self.value_bits
        return _fields(np.sign(llrs) * sizes, self.value_bits)

    def read_values(self, reader: BitReader, count: int, hard: bool = False) -> Llrs:
        """Decode `count` LLRs. Hard decisions come out as 1 and -1."""
        if hard:
            return llr.from_bits(reader.take(count), 1)
        sign = 1 << self.value_bits - 1
        return llr.saturate(
            (reader.numbers(count, self.value_bits) ^ sign) - sign << LLR_BITS - self.value_bits
        )

    def positions(self, positions: Positions, size: int) -> Bits:
        """Encode positions in a frame of `size` bits.

        First come the low bits of each. In the bitmap that follows, the i-th position sets bit h + i, where
        h is its high bits.
        """
        low, places = self._split(len(positions), size)
        high = np.zeros(places, np.uint8)
        if places:
            high[(positions >> low) + np.arange(len(positions))] = 1
        return np.concatenate([_fields(positions, low), high])

    def read_positions(self, reader: BitReader, count: int, size: int) -> Positions:
        low, places = self._split(count, size)
        positions = reader.numbers(count, low)
        if places:
            if len(ones := np.flatnonzero(reader.take(places))) != count:
                raise ValueError("the positions do not add up")
            positions |= ones - np.arange(count) << low
        if count and positions.max() >= size:
            raise ValueError("a position is out of range")
        return positions

    def _split(self, count: int, size: int) -> tuple[int, int]:
        """The number of low bits of each position, and the length of the bitmap for the high bits."""
        if not (self.compact and count):
            return (size - 1).bit_length(), 0
        low = max(size // count, 1).bit_length() - 1
        return low, count + (size - 1 >> low)


WIRE = Packing()
