"""The radiotap header, which tells how an 802.11 frame was received or is to be sent (radiotap.org)."""

import struct
from functools import cache
from typing import NamedTuple

from ssicd.native import packet
from ssicd.wifi.phy.frames import DoubtfulFrame, HardFrame, Reception
from ssicd.wifi.phy.ofdm import SAMPLE_RATE
from ssicd.wifi.phy.rates import MCS_COUNT, RATES, Rate, ht_rate

TSFT, FLAGS, RATE, CHANNEL, DBM_SIGNAL, DBM_NOISE, DB_SIGNAL, DB_NOISE = 0, 1, 2, 3, 5, 6, 12, 13
TX_FLAGS, MCS, AMPDU = 15, 19, 20
HAS_FCS, PADDED, BAD_FCS = 0x10, 0x20, 0x40

_START = struct.Struct("<BxHI")
_MCS_KNOWN = 0x3F  # bandwidth, index, guard interval, format, code, STBC
_INDEX_KNOWN = 0x02
_WIDTH, _40_MHZ, _SHORT_GUARD, _LDPC, _STBC, _ONE_STBC_STREAM = 0x03, 0x01, 0x04, 0x10, 0x60, 0x20
_NO_ACK, _OWN_SEQUENCE_NUMBER = 0x08, 0x10


class Radiotap(NamedTuple):
    """A parsed radiotap header, which takes `length` bytes before the frame."""

    length: int
    fields: dict[int, bytes]
    """The fields of the first presence word, by the number of their bit in it."""

    @property
    def flags(self) -> int:
        return self.fields.get(FLAGS, b"\0")[0]

    @property
    def rate(self) -> Rate | None:
        """The frame's rate, or None if the header gives none that ssicd knows."""
        if MCS not in self.fields:
            return RATES.get(f"{self.fields[RATE][0] / 2:g}") if RATE in self.fields else None
        known, flags, index = self.fields[MCS]
        if not known & _INDEX_KNOWN or index >= MCS_COUNT or flags & _WIDTH == _40_MHZ:
            return None
        return ht_rate(index, bool(flags & _LDPC), bool(flags & _SHORT_GUARD), bool(flags & _STBC))

    @property
    def snr_db(self) -> float | None:
        for signal, noise, signed in ((DBM_SIGNAL, DBM_NOISE, True), (DB_SIGNAL, DB_NOISE, False)):
            if signal in self.fields and noise in self.fields:
                high, low = (int.from_bytes(self.fields[bit], signed=signed) for bit in (signal, noise))
                return high - low
        return None


def parse(data: bytes) -> Radiotap | None:
    """The radiotap header with which `data` starts, or None if it has none."""
    parsed = packet.parse_radiotap(data)
    return parsed and Radiotap(*parsed)


def read_frame(data: bytes, header: Radiotap, start: int) -> HardFrame | DoubtfulFrame:
    """The frame behind a radiotap header.

    Drivers misreport the FCS in every way, so only ssicd's own check makes it a `HardFrame`.
    """
    mpdu, fcs = packet.radiotap_mpdu(data)
    reception = Reception(start, header.rate, header.snr_db, aggregated=AMPDU in header.fields)
    if fcs is packet.Fcs.GOOD:
        return HardFrame(mpdu, reception)
    return DoubtfulFrame(mpdu, reception, damaged=fcs is packet.Fcs.BAD)


def _header(fields: dict[int, bytes], rate: Rate | None) -> bytes:
    if rate and rate.mcs is None:
        fields[RATE] = bytes([round(2 * rate.mbps)])
    elif rate and rate.mcs is not None:
        flags = _SHORT_GUARD * rate.short_guard | _LDPC * rate.ldpc | _ONE_STBC_STREAM * rate.stbc
        fields[MCS] = bytes([_MCS_KNOWN, flags, rate.mcs])
    body = b""
    for bit, value in sorted(fields.items()):
        body += bytes(-len(body) % packet.RADIOTAP_ALIGNMENTS[bit]) + value
    return _START.pack(0, _START.size + len(body), sum(1 << bit for bit in fields)) + body


@cache
def injection_header(rate: Rate) -> bytes:
    """The header for sending an MPDU without its FCS. It goes once, as a monitor acknowledges nothing."""
    return _header({TX_FLAGS: struct.pack("<H", _NO_ACK | _OWN_SEQUENCE_NUMBER)}, rate)


def reception_header(reception: Reception, fcs_ok: bool, has_fcs: bool = True) -> bytes:
    """The header that describes a received frame in a capture. The signal is in dB above the noise."""
    fields = {
        TSFT: struct.pack("<Q", max(reception.start, 0) * 1_000_000 // SAMPLE_RATE % (1 << 64)),
        FLAGS: bytes([HAS_FCS * has_fcs | BAD_FCS * (not fcs_ok)]),
    }
    if reception.snr_db is not None:
        fields |= {DB_SIGNAL: bytes([min(max(round(reception.snr_db), 0), 255)]), DB_NOISE: bytes(1)}
    if reception.aggregated:
        fields[AMPDU] = struct.pack("<I4x", reception.start & 0xFFFFFFFF)
    return _header(fields, reception.rate)
