"""The fields that announce a frame's rate and length: L-SIG (17.3.4) and HT-SIG (19.3.9.4.3).

A field is an integer whose lowest bit is sent first, tail included.
"""

from dataclasses import dataclass

from ssicd.wifi.phy.rates import LEGACY_BY_SIGNAL, MCS_COUNT, Rate, ht_rate

LEGACY_BITS = 24
HT_BITS = 48
MAX_LEGACY_LENGTH = 4095
MAX_HT_LENGTH = 65535

_SIGNAL_OF = {rate: signal for signal, rate in LEGACY_BY_SIGNAL.items()}
_HT_CHECKED_BITS = 34
_SMOOTH_AND_NOT_SOUNDING = 0b011
_HT_RESERVED = 0b100
_GREENFIELD, MIXED, _VHT = 0b011, 0b110, 0b100  # which header symbols are turned by 90 degrees


class UndecodableError(Exception):
    """This receiver must skip the frame. The exception's text is the name of the counter for that reason."""


@dataclass(frozen=True, slots=True)
class Signal:
    """What a frame's signal fields announce."""

    rate: Rate
    length: int
    """The length of the PSDU in bytes."""
    aggregated: bool = False
    extension_symbols: int = 0
    """The number of extra HT-LTFs, which sound further antennas and are of no use here."""


def legacy_field(rate: Rate, length: int) -> int:
    """Build L-SIG."""
    field = _SIGNAL_OF[rate] | length << 5
    return field | (field.bit_count() & 1) << 17


def read_legacy(field: int) -> Signal:
    """Parse L-SIG. Raises UndecodableError."""
    rate, length = LEGACY_BY_SIGNAL.get(field & 0x1F), field >> 5 & MAX_LEGACY_LENGTH
    if rate is None or length == 0 or field.bit_count() & 1:
        raise UndecodableError("bad_signal")
    return Signal(rate, length)


def _crc8(field: int) -> int:
    """The CRC of HT-SIG: x^8 + x^2 + x + 1 from all ones, inverted, highest power first."""
    register = 0xFF
    for position in range(_HT_CHECKED_BITS):
        feedback = (register >> 7 ^ field >> position) & 1
        register = (register << 1 & 0xFF) ^ 0b111 * feedback
    return int(f"{register ^ 0xFF:08b}"[::-1], 2)


def ht_field(signal: Signal) -> int:
    """Build HT-SIG."""
    rate = signal.rate
    assert rate.mcs is not None
    flags = _SMOOTH_AND_NOT_SOUNDING | _HT_RESERVED | signal.aggregated << 3
    flags |= rate.stbc << 4 | rate.ldpc << 6 | rate.short_guard << 7 | min(signal.extension_symbols, 3) << 8
    return with_ht_crc(rate.mcs | signal.length << 8 | flags << 24)


def with_ht_crc(field: int) -> int:
    return field | _crc8(field) << _HT_CHECKED_BITS


def read_ht(field: int) -> Signal:
    """Parse HT-SIG. Raises UndecodableError."""
    if _crc8(field) != field >> _HT_CHECKED_BITS:
        raise UndecodableError("bad_ht_signal")
    mcs, length, flags = field & 0x7F, field >> 8 & MAX_HT_LENGTH, field >> 24
    if field & 0x80:
        raise UndecodableError("unsupported_40mhz")
    if mcs >= MCS_COUNT or flags & 0x20:
        raise UndecodableError("unsupported_streams")
    if length == 0:
        raise UndecodableError("sounding")
    rate = ht_rate(mcs, bool(flags & 0x40), bool(flags & 0x80), bool(flags & 0x10))
    return Signal(rate, length, bool(flags & 0x08), (0, 1, 2, 4)[flags >> 8 & 3])


def read_header(turned: int, legacy: int, ht: int, repeated: bool) -> Signal:
    """Interpret the fields of a Header of native/phy/scanner.hpp. Raises UndecodableError."""
    if turned & _GREENFIELD == _GREENFIELD:
        read_ht(ht)
        raise UndecodableError("unsupported_greenfield")
    signal = read_legacy(legacy)
    if turned == MIXED:
        return read_ht(ht)
    if turned == _VHT and signal.length % 3 == 0:
        raise UndecodableError("unsupported_vht")
    if repeated and signal.length % 3:
        raise UndecodableError("unsupported_he")
    return signal
