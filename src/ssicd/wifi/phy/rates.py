"""The rates of 802.11a/g, and of 802.11n with one spatial stream in 20 MHz."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from itertools import product


@dataclass(frozen=True, eq=False)
class Rate:
    """A modulation and coding scheme. There is one object for each, in RATES."""

    name: str
    bits: int
    """The coded bits on each subcarrier."""
    code_rate: Fraction
    mcs: int | None = None
    """The 802.11n MCS index, or None for a legacy rate."""
    ldpc: bool = False
    short_guard: bool = False
    stbc: bool = False

    @cached_property
    def coded_bits(self) -> int:
        """The coded bits in one OFDM symbol."""
        return self.bits * (48 if self.mcs is None else 52)

    @cached_property
    def data_bits(self) -> int:
        """The data bits in one OFDM symbol."""
        return int(self.coded_bits * self.code_rate)

    @cached_property
    def guard(self) -> int:
        """The length of the cyclic prefix in samples."""
        return 8 if self.short_guard else 16

    @cached_property
    def mbps(self) -> float:
        return self.data_bits * 20 / (64 + self.guard)

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return rate_named, (self.name,)


# Mb/s, the RATE bits of the SIGNAL field with R1 lowest, coded bits a subcarrier, code rate
_LEGACY = (
    (6, 0b1011, 1, "1/2"),
    (9, 0b1111, 1, "3/4"),
    (12, 0b1010, 2, "1/2"),
    (18, 0b1110, 2, "3/4"),
    (24, 0b1001, 4, "1/2"),
    (36, 0b1101, 4, "3/4"),
    (48, 0b1000, 6, "2/3"),
    (54, 0b1100, 6, "3/4"),
)
_HT = ((1, "1/2"), (2, "1/2"), (2, "3/4"), (4, "1/2"), (4, "3/4"), (6, "2/3"), (6, "3/4"), (6, "5/6"))

LEGACY_BY_SIGNAL = {signal: Rate(str(mbps), bits, Fraction(code)) for mbps, signal, bits, code in _LEGACY}
MCS_COUNT = len(_HT)


@cache
def ht_rate(mcs: int, ldpc: bool, short_guard: bool, stbc: bool, /) -> Rate:
    bits, code = _HT[mcs]
    name = f"mcs{mcs}{'-ldpc' * ldpc}{'-sgi' * short_guard}{'-stbc' * stbc}"
    return Rate(name, bits, Fraction(code), mcs, ldpc, short_guard, stbc)


_FLAGS = (False, True)
RATES = {
    rate.name: rate
    for rate in (
        *LEGACY_BY_SIGNAL.values(),
        *(ht_rate(*choice) for choice in product(range(MCS_COUNT), _FLAGS, _FLAGS, _FLAGS)),
    )
}


def rate_code(rate: Rate | None) -> int:
    """The rate as one byte: 0 for none, Mb/s if legacy, or 0x80 with the MCS and a bit for each option."""
    if rate is None or rate.mcs is None:
        return int(rate.mbps) if rate else 0
    return 0x80 | rate.stbc << 5 | rate.short_guard << 4 | rate.ldpc << 3 | rate.mcs


rate_with_code = {rate_code(rate): rate for rate in RATES.values()}.get


def rate_named(name: str) -> Rate:
    """The rate with a name such as 24 or mcs3-ldpc, in any case and order of suffixes. Raises ValueError."""
    stem, *suffixes = name.strip().lower().split("-")
    try:
        return RATES["-".join([stem, *sorted(suffixes)])]
    except KeyError:
        raise ValueError(
            f"{name!r} is no rate; use 6, 9, 12, 18, 24, 36, 48 or 54, or mcs0 to mcs7 "
            "with any of -ldpc, -sgi and -stbc"
        ) from None


@dataclass(frozen=True, eq=False)
class Ladder:
    """The rates that `rate: auto` chooses from, slowest first."""

    name: str
    code: int
    """The number that stands for it in keep-alive frames."""
    rates: tuple[Rate, ...]


LADDERS = {
    ladder.name: ladder
    for ladder in (
        # 12 Mb/s needs no more signal than 9 does.
        Ladder("auto", 1, tuple(rate for rate in LEGACY_BY_SIGNAL.values() if rate.name != "9")),
        Ladder("auto-mcs", 2, tuple(ht_rate(mcs, False, False, False) for mcs in range(MCS_COUNT))),
        Ladder("auto-ldpc", 3, tuple(ht_rate(mcs, True, False, False) for mcs in range(MCS_COUNT))),
    )
}
ladder_with_code = {ladder.code: ladder for ladder in LADDERS.values()}.get
