"""Finds the VC frames in a damaged MPDU, and whom they are for."""

from collections.abc import Collection, Iterator

from ssicd.aggregate.copy import Copy
from ssicd.aggregate.descrambling import Method
from ssicd.fec import llr
from ssicd.fec.crc import CRC_BYTES
from ssicd.vc.frame import OVERHEAD
from ssicd.vc.header import ETHERTYPE, HEADER_BITS, HEADER_BYTES, Header, decode_header, read_header
from ssicd.wifi import mac
from ssicd.wifi.frames import SoftFrame

LLC = mac.SNAP + ETHERTYPE.to_bytes(2, "big")
MIN_MPDU = min(mac.BODY_OFFSETS) + len(LLC) + OVERHEAD + CRC_BYTES

_ADDRESS_PLACES = (mac.RECEIVER_AT, mac.THIRD_ADDRESS_AT)


def address_doubt(copy: Copy, addresses: Collection[bytes]) -> int:
    """The strongest LLR that speaks against the frame's being for one of these MAC addresses."""
    mpdu = copy.frame.mpdu
    if not addresses or any(mpdu[at : at + mac.ADDRESS_BYTES] in addresses for at in _ADDRESS_PLACES):
        return 0
    head = copy.soft_bytes(0, max(_ADDRESS_PLACES) + mac.ADDRESS_BYTES)
    fields = [head[8 * at : 8 * (at + mac.ADDRESS_BYTES)] for at in _ADDRESS_PLACES]
    return max(0, -max(int(llr.flip(field, llr.unpack(own)).min()) for field in fields for own in addresses))


def find_copies(frame: SoftFrame, nic: str, method: Method) -> Iterator[tuple[Header, Copy]]:
    """One for each VC header that can be read: more than one only in an A-MSDU."""
    mpdu = frame.mpdu
    end = len(mpdu) - CRC_BYTES
    whole = Copy(frame, nic, 0, end, method)
    bodies: tuple[int, ...] = mac.BODY_OFFSETS
    while found := _read_header(whole, [body + len(LLC) for body in bodies]):
        header, start = found
        body = start - len(LLC)
        length = int.from_bytes(mpdu[body - 2 : body], "big")
        more = mac.is_amsdu(mpdu) and OVERHEAD < length < end - body - OVERHEAD
        yield header, Copy(frame, nic, start, body + length if more else end, method)
        if not more:
            return
        bodies = (body + mac.subframe_stride(length),)


def _read_header(whole: Copy, starts: list[int]) -> tuple[Header, int] | None:
    """A damaged MAC header hides where the VC header is, so try each place where it may be."""
    mpdu = whole.frame.mpdu
    starts = [start for start in starts if start + OVERHEAD <= whole.end]
    if not starts:
        return None
    if (start := mpdu.find(LLC, 0, max(starts)) + len(LLC)) in starts:
        if header := read_header(mpdu[start : start + 8]):
            return header, start  # mostly the damage lies elsewhere, and no soft bit is needed
    else:
        start = mac.header_length(mpdu) + len(LLC)
    starts.sort(key=lambda other: other != start)
    head = whole.soft_bytes(0, max(starts) + HEADER_BYTES)
    for place in starts:
        if header := decode_header(head[8 * place : 8 * place + HEADER_BITS]):
            return header, place
    return None
