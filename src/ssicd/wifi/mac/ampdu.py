"""A-MPDU: several MPDUs in one PSDU, each behind a delimiter and padded to four bytes (9.7)."""

from collections.abc import Iterator, Sequence
from functools import cache

DELIMITER_BYTES = 4
MAX_MPDU = 4095
_SIGNATURE = 0x4E
_MIN_MPDU = 14


@cache
def _delimiter(field: int) -> bytes:
    """The delimiter for `field`, which is the length above four reserved bits.

    Its CRC is that of HT-SIG, reflected.
    """
    register = 0xFF
    for position in range(16):
        register = register >> 1 ^ 0xE0 * ((register ^ field >> position) & 1)
    return field.to_bytes(2, "little") + bytes([register ^ 0xFF, _SIGNATURE])


def join(mpdus: Sequence[bytes]) -> bytes:
    psdu = b""
    for mpdu in mpdus:
        psdu += bytes(-len(psdu) % DELIMITER_BYTES) + _delimiter(len(mpdu) << 4) + mpdu
    return psdu


def _length_at(psdu: bytes, at: int) -> int | None:
    """The MPDU length in the delimiter at byte `at`, or None if there is no valid delimiter."""
    if psdu[at + 3] != _SIGNATURE:
        return None
    field = int.from_bytes(psdu[at : at + 2], "little")
    fits = at + DELIMITER_BYTES + (field >> 4) <= len(psdu)
    return field >> 4 if fits and psdu[at : at + DELIMITER_BYTES] == _delimiter(field) else None


def split(psdu: bytes) -> Iterator[tuple[int, int]]:
    """The start and end of each subframe's MPDU.

    Where a delimiter is damaged, what lies between it and the next good one is taken as one
    subframe, with its padding.
    """
    at, lost = 0, None
    while at + DELIMITER_BYTES <= len(psdu):
        length = _length_at(psdu, at)
        if length is None:
            lost = at + DELIMITER_BYTES if lost is None else lost
        else:
            if lost is not None and at - lost >= _MIN_MPDU:
                yield lost, min(at, lost + MAX_MPDU)
            lost = None
            if length:
                yield at + DELIMITER_BYTES, at + DELIMITER_BYTES + length
            at += length + -length % DELIMITER_BYTES
        at += DELIMITER_BYTES
    if lost is not None and len(psdu) - lost >= _MIN_MPDU:
        yield lost, min(len(psdu), lost + MAX_MPDU)


def mpdus(psdu: bytes, aggregated: bool) -> list[bytes]:
    return [psdu[first:end] for first, end in split(psdu)] if aggregated else [psdu]
