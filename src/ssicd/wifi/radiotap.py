"""The radiotap header, which tells how an 802.11 frame was received (radiotap.org)."""

import struct

from ssicd.wifi.frames import Reception
from ssicd.wifi.ofdm import SAMPLE_RATE

_TSFT, _FLAGS, _RATE, _DB_SIGNAL, _DB_NOISE, _MCS, _AMPDU = 0, 1, 2, 12, 13, 19, 20
_HAS_FCS, _BAD_FCS = 0x10, 0x40
_MCS_KNOWN = 0x3F  # bandwidth, index, guard interval, format, code, STBC
_SHORT_GUARD, _LDPC, _ONE_STBC_STREAM = 0x04, 0x10, 0x20

# By presence bit: alignment and size.
_FIELDS = {
    _TSFT: (8, 8),
    _FLAGS: (1, 1),
    _RATE: (1, 1),
    _DB_SIGNAL: (1, 1),
    _DB_NOISE: (1, 1),
    _MCS: (1, 3),
    _AMPDU: (4, 8),
}


def _header(fields: dict[int, bytes]) -> bytes:
    body = b""
    for bit, value in sorted(fields.items()):
        body += bytes(-len(body) % _FIELDS[bit][0]) + value
    return struct.pack("<xxHI", 8 + len(body), sum(1 << bit for bit in fields)) + body


def reception_header(reception: Reception, fcs_ok: bool) -> bytes:
    """For an MPDU that ends in its FCS. The signal is given in dB above the noise."""
    rate = reception.rate
    fields = {
        _TSFT: struct.pack("<Q", max(reception.start, 0) * 1_000_000 // SAMPLE_RATE),
        _FLAGS: bytes([_HAS_FCS | _BAD_FCS * (not fcs_ok)]),
        _DB_SIGNAL: bytes([min(max(round(reception.snr_db), 0), 255)]),
        _DB_NOISE: bytes(1),
    }
    if rate.mcs is None:
        fields[_RATE] = bytes([round(2 * rate.mbps)])
    else:
        flags = _SHORT_GUARD * rate.short_guard | _LDPC * rate.ldpc | _ONE_STBC_STREAM * rate.stbc
        fields[_MCS] = bytes([_MCS_KNOWN, flags, rate.mcs])
    if reception.aggregated:
        fields[_AMPDU] = struct.pack("<I4x", reception.start & 0xFFFFFFFF)
    return _header(fields)
