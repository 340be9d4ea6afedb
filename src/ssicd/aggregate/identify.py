"""Finds the VC frames in a damaged MPDU, and tells which node they are for.

Throughout, `whole` is a `Copy` of the entire MPDU, and a `start` is the byte at which a VC frame may begin.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np

from ssicd.aggregate.copy import Copy
from ssicd.aggregate.descrambling import Method
from ssicd.aggregate.pilots import LLC, HeaderGuesser, seed_scores, service_scores
from ssicd.fec import bch, llr, scrambler
from ssicd.fec.crc import CRC_BYTES
from ssicd.fec.llr import LLR_MAX
from ssicd.vc.frame import OVERHEAD, PAYLOAD_START
from ssicd.vc.header import (
    CODEWORDS,
    HEADER_BITS,
    HEADER_BYTES,
    Header,
    decode_header,
    read_header,
)
from ssicd.wifi.mac import framing
from ssicd.wifi.phy.frames import DamagedFrame, SoftFrame

MIN_MPDU = min(framing.BODY_OFFSETS) + len(LLC) + OVERHEAD

_STARTS = [body + len(LLC) for body in framing.BODY_OFFSETS]
_TWIN_SURPLUS = {start + spare for start in _STARTS for spare in (0, CRC_BYTES, -CRC_BYTES)}
_BETWEEN = framing.SUBFRAME_HEADER + len(LLC)  # the fewest bytes between VC frames in an A-MSDU
_LIKELY_STARTS = 3  # of _STARTS, which has the commonest first
_MAX_SUBFRAMES = 128
_SEED_TRIALS = 3  # how many of the likeliest pairs of seed and start are tried
_TWIN_SIGMAS = 7  # unrelated frames score this high once in 10^10 comparisons, over all seeds


def whole_copy(frame: DamagedFrame, nic: str, method: Method) -> Copy:
    """A copy of all the MPDU but its FCS. A card may have removed that, so its frames keep every byte."""
    return Copy(frame, nic, 0, len(frame.mpdu) - CRC_BYTES * isinstance(frame, SoftFrame), method)


def address_doubt(copy: Copy, addresses: Collection[bytes]) -> int:
    """The strongest LLR that speaks against the frame's being for one of these MAC addresses."""
    mpdu = copy.frame.mpdu
    if not addresses or any(
        mpdu[at : at + framing.ADDRESS_BYTES] in addresses for at in framing.DESTINATION_PLACES
    ):
        return 0
    head = copy.soft_bytes(0, max(framing.DESTINATION_PLACES) + framing.ADDRESS_BYTES)
    fields = [head[8 * at : 8 * (at + framing.ADDRESS_BYTES)] for at in framing.DESTINATION_PLACES]
    agreements = (int(llr.flip(field, llr.unpack(own)).min()) for field in fields for own in addresses)
    return max(0, -max(agreements))


def is_foreign(whole: Copy, addresses: Collection[bytes]) -> bool:
    """Whether a frame is clearly addressed to none of these MAC addresses."""
    if whole.field is None:  # a card's bits all look equally sure: go by how many disagree
        heard = [
            int.from_bytes(whole.frame.mpdu[at : at + framing.ADDRESS_BYTES])
            for at in framing.DESTINATION_PLACES
        ]
        return bool(addresses) and all(
            (one ^ int.from_bytes(own)).bit_count() > 12 for one in heard for own in addresses
        )
    return address_doubt(whole, addresses) == LLR_MAX


def find_copies(whole: Copy, thorough: bool = True) -> list[tuple[Header, Copy]]:
    """Find a copy for each VC header that can be read, as in the SSIC paper. Only an A-MSDU has several.

    Unless `thorough`, the first is tried only where the frame's own bits put it, and at the commonest places.
    """
    first = _read_header(whole, _possible(whole, _STARTS), thorough)
    found = [first] if first else []
    if framing.is_amsdu(whole.frame.mpdu):
        for start in _possible(whole, _subframe_starts(whole.frame.mpdu)):
            if (not found or start >= found[-1][1] + OVERHEAD + _BETWEEN) and (
                one := _read_header(whole, [start])
            ):
                found.append(one)
    # A subframe's length field may be wrong, so each copy runs up to the next.
    ends = [start - _BETWEEN for _, start in found[1:]] + [whole.end]
    return [(header, whole.part(start, end)) for (header, start), end in zip(found, ends, strict=False)]


def find_by_pilots(whole: Copy, guesser: HeaderGuesser) -> tuple[Header, Copy] | None:
    """Find the VC frame where the SERVICE field is too damaged to give the scrambler's seed.

    The seed is taken from known and guessed header bits, or else from the structure of the BCH code.
    """
    starts = _possible(whole, _STARTS)
    whole.scrambled(0, max(starts, default=0) + HEADER_BYTES)  # one decoding for all that follows
    service, trials = service_scores(whole), []
    for start in starts:
        body = start - len(LLC)
        scores = (
            service
            + seed_scores(whole, body, LLC)
            + seed_scores(whole, 0, guesser.guess(whole.nic, body)) // 2
        )
        trials.append((int(scores.max()), int(scores.argmax()), start))
    for _, seed, start in sorted(trials, reverse=True)[:_SEED_TRIALS]:
        if found := _try_seed(whole, start, seed):
            return found
    for start in starts[:2]:  # with and without QoS
        if found := _try_seed(whole, start, _seed_by_structure(whole, start)):
            return found
    return None


def find_by_llc(whole: Copy) -> tuple[Header, Copy] | None:
    """A cheap form of `find_by_pilots`: it tries only the LLC header, at its two commonest places."""
    service = service_scores(whole)
    trials = [(service + seed_scores(whole, start - len(LLC), LLC), start) for start in _STARTS[:2]]
    scores, start = max(trials, key=lambda trial: int(trial[0].max()))
    return _try_seed(whole, start, int(scores.argmax())) if _possible(whole, [start]) else None


def may_be_twins(length: int, mpdu_length: int) -> bool:
    """Whether a VC frame of this length could end an MPDU of that length, FCS aside."""
    return mpdu_length - length in _TWIN_SURPLUS


def find_by_twin(whole: Copy, twin: Copy) -> Copy | None:
    """The part of a frame with no readable header that is a copy of the same VC frame as `twin`, if any.

    Twins differ by a scrambler sequence, while the ciphertexts of other frames agree only by chance.
    """
    for spare in (0,) if whole.field and twin.field else (0, CRC_BYTES, -CRC_BYTES):
        start = whole.end - (twin.end - twin.start) - spare
        if start not in _possible(whole, _STARTS):
            continue
        ours = whole.scrambled(start + PAYLOAD_START, whole.end - CRC_BYTES)
        theirs = twin.llrs[8 * PAYLOAD_START :]
        ours, theirs = ours[: len(theirs)], theirs[: len(ours)]
        differences = np.minimum(abs(ours), abs(theirs)) * np.sign(ours) * np.sign(theirs)
        scores = scrambler.seed_scores(differences, whole.offset + 8 * (start + PAYLOAD_START))
        spread = float(np.linalg.norm(differences.astype(np.float32)))
        if scores.max() > _TWIN_SIGMAS * spread:
            copy = whole.part(start, whole.end)
            copy.fix_seed(int(scores.argmax()))
            return copy
    return None


def _possible(whole: Copy, starts: Sequence[int]) -> list[int]:
    """Those of the starts that leave room for a VC frame."""
    return [start for start in starts if start + OVERHEAD <= whole.end]


def _subframe_starts(mpdu: bytes) -> list[int]:
    """Where an A-MSDU's VC frames may start, by its length fields and by the LLC headers in it."""
    starts = {match.end() for match in re.finditer(re.escape(LLC), mpdu)}
    for start in [framing.header_length(mpdu) + _BETWEEN, *starts]:
        for _ in range(_MAX_SUBFRAMES):
            starts.add(start)
            start += framing.subframe_stride(
                int.from_bytes(mpdu[start - len(LLC) - 2 : start - len(LLC)], "big")
            )
            if start in starts or start > len(mpdu):
                break
    return sorted(starts)[:_MAX_SUBFRAMES]


def _read_header(whole: Copy, starts: list[int], thorough: bool = True) -> tuple[Header, int] | None:
    """The VC header and its start, if one can be decoded at any of these starts.

    Several are tried because a damaged MAC header does not show its own length.
    """
    if not starts:
        return None
    mpdu = whole.frame.mpdu
    if (likeliest := mpdu.find(LLC, min(starts) - len(LLC), max(starts)) + len(LLC)) in starts:
        if header := read_header(mpdu[likeliest : likeliest + 8]):
            return header, likeliest  # mostly the damage lies elsewhere, and no soft bit is needed
    else:
        likeliest = framing.header_length(mpdu) + len(LLC)
    starts = sorted(starts, key=likeliest.__ne__)[: None if thorough else _LIKELY_STARTS]
    head = whole.soft_bytes(0, max(starts) + HEADER_BYTES)
    for start in starts:
        if header := decode_header(head, 8 * start):
            return header, start
    return None


def _try_seed(whole: Copy, start: int, seed: int) -> tuple[Header, Copy] | None:
    """The header and the copy at `start`, if the header decodes under this seed."""
    copy = whole.part(start, whole.end)
    copy.fix_seed(seed)
    header = decode_header(copy.soft_bytes(start, start + HEADER_BYTES)[:HEADER_BITS])
    return (header, copy) if header else None


def _seed_by_structure(whole: Copy, start: int) -> int:
    """The seed under which the VC header's first three words are nearest to BCH codewords."""
    places = np.arange(HEADER_BITS).reshape(bch.LENGTH, CODEWORDS)[:, :3].ravel()
    masks = scrambler.PERIODS[:, (whole.offset + 8 * start + places) % scrambler.PERIOD]
    words = np.ascontiguousarray(llr.flip(whole.scrambled(start, start + HEADER_BYTES)[places], masks))
    return int(np.argmax([bch.best_fit(row, depth=3) for row in words]))
