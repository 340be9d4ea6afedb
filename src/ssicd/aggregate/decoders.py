"""Copies as decoders of one VC frame, merged in the code domain wherever their codes allow.

The codes are linear: Enc(x ^ z) = Enc(x) ^ Enc(z). So flipping a copy's channel LLRs by the coded
form of whatever sets it apart, its scrambler sequence above all, lets them be added before decoding.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from zlib import crc32

import numpy as np

from ssicd.aggregate.copy import Copy
from ssicd.aggregate.pilots import CERTAIN, LLC
from ssicd.fec import convolutional, llr, scrambler
from ssicd.fec.crc import CRC_BYTES
from ssicd.fec.llr import LLR_MAX, Bits, Llrs
from ssicd.wifi.phy.coding import SERVICE_BITS, Coding, Ldpc

MAX_ROUNDS = 6
"""Of the exchange between decoders."""
WIDEST = 127
"""The decoders take sums up to this."""


def clip_to_int8(total: llr.Sums) -> Llrs:
    return np.minimum(np.maximum(total, -WIDEST), WIDEST).astype(np.int8)


class ConstituentDecoder(ABC):
    copies: int
    """How many it speaks for."""
    uses_prior = True
    """Whether a prior changes what it says."""

    @abstractmethod
    def extrinsic(self, prior: Llrs) -> Llrs:
        """What it knows of each bit of the VC frame beyond the prior."""


class BitSum(ConstituentDecoder):
    """Copies whose channel LLRs are not to be had."""

    uses_prior = False

    def __init__(self, copies: Sequence[Llrs]) -> None:
        self.copies = len(copies)
        self._llrs = clip_to_int8(llr.add(copies))

    def extrinsic(self, prior: Llrs) -> Llrs:
        return self._llrs


class BccDecoder(ConstituentDecoder):
    """All rates puncture one mother code, and its outputs depend on the last seven bits alone. So
    over the VC frame, any convolutional copies add up."""

    def __init__(self, channels: Mapping[Copy, Llrs], bits: int) -> None:
        self.copies = len(channels)
        spans = []
        for copy, llrs in channels.items():
            first = copy.offset + 8 * copy.start
            mask = convolutional.encode(scrambler.sequence(copy.mask.seed, bits, first))
            spans.append(llr.flip(llrs[2 * first : 2 * (first + bits)], mask))
        self._llrs = clip_to_int8(llr.add(spans))
        self._llrs[: 2 * convolutional.MEMORY] = 0  # these also depend on bits before the frame

    def extrinsic(self, prior: Llrs) -> Llrs:
        return convolutional.bcjr(self._llrs, prior)


class LdpcCopyDecoder(ConstituentDecoder):
    """One LDPC copy, and any others with the same codewords whose differences from it are known."""

    def __init__(self, copy: Copy, coding: Ldpc, llrs: Llrs, header_guess: Llrs | None) -> None:
        self.copies = 1
        self._coding = coding
        self._llrs = llrs
        self._alone = not copy.frame.reception.aggregated
        self._first = copy.offset + 8 * copy.start
        self._mask = scrambler.sequence(copy.mask.seed, coding.payload_bits)
        self._payload = llr.flip(known_payload(copy, coding, header_guess), self._mask)
        self._head: Bits | None = None

    def extrinsic(self, prior: Llrs) -> Llrs:
        start, end = self._first, self._first + len(prior)
        said = self._coding.decode_part(self._llrs, self._scrambled(prior), start, end)
        return llr.flip(said, self._mask[start:end])

    def absorb(self, other: "LdpcCopyDecoder", prior: Llrs) -> bool:
        """Add the other's channel LLRs to ours, if that can be done."""
        if not (self._alone and other._alone and self._first == other._first):
            return False
        if (self._coding.code, self._coding.shares) != (other._coding.code, other._coding.shares):
            return False
        ours, theirs = self._mac_header(prior), other._mac_header(prior)
        if ours is None or theirs is None:
            return False
        # The MAC headers differ, and with them the FCS, which is affine in them.
        difference = llr.pack(ours ^ theirs).ljust(self._coding.length - CRC_BYTES, b"\0")
        fcs = crc32(difference) ^ crc32(bytes(len(difference)))
        apart = llr.unpack(bytes(SERVICE_BITS // 8) + difference + fcs.to_bytes(CRC_BYTES, "little"))
        flipped = llr.flip(other._llrs, self._coding.encode(apart ^ self._mask ^ other._mask))
        self._llrs = clip_to_int8(llr.add([self._llrs, flipped]))
        self.copies += 1
        return True

    def _scrambled(self, prior: Llrs) -> Llrs:
        """The whole payload's prior; valid until the next call."""
        span = slice(self._first, self._first + len(prior))
        self._payload[span] = llr.flip(prior, self._mask[span])
        return self._payload

    def _mac_header(self, prior: Llrs) -> Bits | None:
        """Most of the first codeword is known, so it decodes where no other does."""
        if self._head is None:
            head = self._coding.decode_part(self._llrs, self._scrambled(prior), SERVICE_BITS, self._first)
            if abs(head).min() == LLR_MAX:
                self._head = (head < 0) ^ self._mask[SERVICE_BITS : self._first]
        return self._head


def known_payload(copy: Copy, coding: Coding, header_guess: Llrs | None) -> Llrs:
    """A prior on the copy's SERVICE field and PSDU, unscrambled, for all that precedes the VC frame."""
    prior = np.zeros(coding.payload_bits, np.int8)
    body = copy.offset + 8 * (copy.start - len(LLC))
    prior[:SERVICE_BITS] = CERTAIN
    prior[body : body + 8 * len(LLC)] = llr.from_bits(llr.unpack(LLC), CERTAIN)
    if header_guess is not None:
        prior[copy.offset : body] = header_guess
    return prior


def make_decoders(
    copies: Sequence[Copy], prior: Llrs, channels: Mapping[Copy, Llrs], guesses: Mapping[Copy, Llrs]
) -> list[ConstituentDecoder]:
    """As few witnesses as can be. `channels` replaces copies' channel LLRs; `guesses` are MAC headers."""
    convolutional_copies, plain = {}, []
    ldpc: list[LdpcCopyDecoder] = []
    for copy in copies:
        if copy.field is None:
            plain.append(copy)
            continue
        coding, llrs = copy.field.coding, channels.get(copy, copy.field.llrs)
        if isinstance(coding, Ldpc):
            new = LdpcCopyDecoder(copy, coding, llrs, guesses.get(copy))
            if not any(decoder.absorb(new, prior) for decoder in ldpc):
                ldpc.append(new)
        else:
            convolutional_copies[copy] = llrs
    decoders: list[ConstituentDecoder] = [*ldpc]
    if convolutional_copies:
        decoders.append(BccDecoder(convolutional_copies, len(prior)))
    if plain:
        decoders.append(BitSum([copy.llrs[: len(prior)] for copy in plain]))
    return decoders


def decode_together(decoders: Sequence[ConstituentDecoder], prior: Llrs) -> Iterator[llr.Sums]:
    """The posterior of all decoders' outputs, and then again after each step of an exchange between them.

    In that, as in a turbo code, each decoder in turn takes what the others have said as its prior. It goes
    on for as long as fewer bits are left in doubt.
    """
    said = {decoder: decoder.extrinsic(prior) for decoder in decoders}
    yield (posterior := llr.add([prior, *said.values()]))
    doubt = np.count_nonzero(abs(posterior) < LLR_MAX)
    for _ in range(MAX_ROUNDS if len(decoders) > 1 else 0):
        for decoder in filter(lambda decoder: decoder.uses_prior, decoders):
            others = posterior - said[decoder]
            said[decoder] = decoder.extrinsic(clip_to_int8(others))
            yield (posterior := others + said[decoder])
        before, doubt = doubt, np.count_nonzero(abs(posterior) < LLR_MAX)
        if doubt >= before:
            return
