"""From a frame's signal fields to all that the receiver needs to read its DATA field."""

from functools import lru_cache
from typing import NamedTuple

from ssicd import native
from ssicd.wifi.phy import ofdm
from ssicd.wifi.phy.coding import Coding, coding_for
from ssicd.wifi.phy.layout import data_layout
from ssicd.wifi.phy.signal import Signal, UndecodableError, read_header


class Plan(NamedTuple):
    """How to demodulate and decode a frame with a given header. The C++ needs `field` to come first."""

    field: native.Field
    coding: Coding
    aggregated: bool
    signal: Signal
    header: tuple[int, int, int, bool]
    """The undecoded signal fields: the arguments of `signal.read_header`."""

    @property
    def duration(self) -> int:
        """The length of the whole frame in samples."""
        rate = self.signal.rate
        return ofdm.data_start(rate, self.signal.extension_symbols) + self.coding.symbols * (
            ofdm.FFT + rate.guard
        )


@lru_cache(maxsize=1024)
def plan_for(header: tuple[int, int, int, bool]) -> Plan | str:
    """The plan for a frame with this header, or the name of the reason why it cannot be read."""
    try:
        signal = read_header(*header)
    except UndecodableError as reason:
        return str(reason)
    coding = coding_for(signal.rate, signal.length)
    layout = data_layout(signal.rate, signal.extension_symbols)
    try:
        field = native.Field(layout, coding.symbols, coding.hard, signal.aggregated)
    except ValueError:  # longer than any frame can last
        return "bad_ht_signal"
    return Plan(field, coding, signal.aggregated, signal, header)
