"""From a frame's signal fields to all that the receiver needs to read its DATA field."""

from functools import lru_cache
from typing import NamedTuple

from ssicd import native
from ssicd.wifi.phy import ofdm
from ssicd.wifi.phy.coding import Coding, coding_for
from ssicd.wifi.phy.layout import data_layout
from ssicd.wifi.phy.rates import Rate
from ssicd.wifi.phy.signal import MIXED, Signal, UndecodableError, read_header
from ssicd.wifi.phy.transmitter import signal_fields


class Plan(NamedTuple):
    """How to demodulate and decode a frame with a given header. The C++ needs `field` to come first."""

    field: native.Field
    coding: Coding
    aggregated: bool
    signal: Signal
    header: tuple[int, int, int, bool]
    """The undecoded signal fields: the arguments of `signal.read_header`."""
    duration: int
    """The length of the whole frame, in samples."""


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
    duration = ofdm.data_start(signal.rate, signal.extension_symbols) + coding.symbols * (
        ofdm.FFT + signal.rate.guard
    )
    return Plan(field, coding, signal.aggregated, signal, header, duration)


@lru_cache(maxsize=1024)
def plan_of(rate: Rate, length: int) -> Plan | None:
    """The plan of a lone MPDU of this many bytes, or None if no frame holds that."""
    try:
        legacy, ht = signal_fields(Signal(rate, length))
    except ValueError:
        return None
    plan = plan_for((MIXED * (rate.mcs is not None), legacy, ht, False))
    return plan if isinstance(plan, Plan) else None
