"""How to read what follows a header."""

from functools import lru_cache
from typing import NamedTuple

from ssicd import native
from ssicd.wifi.phy import ofdm
from ssicd.wifi.phy.coding import Coding, coding_for
from ssicd.wifi.phy.layout import data_layout
from ssicd.wifi.phy.signal import Signal, UndecodableError, read_header


class Plan(NamedTuple):
    field: native.Field
    coding: Coding
    aggregated: bool
    signal: Signal
    header: tuple[int, int, int, bool]

    @property
    def duration(self) -> int:
        """Of the whole frame, in samples."""
        rate = self.signal.rate
        return ofdm.data_start(rate, self.signal.extension_symbols) + self.coding.symbols * (
            ofdm.FFT + rate.guard
        )


@lru_cache(maxsize=1024)
def plan_for(header: tuple[int, int, int, bool]) -> Plan | str:
    """Or the name of the reason not to read it."""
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
