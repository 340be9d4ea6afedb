"""From a frame's signal fields to all that the receiver needs to read its DATA field."""

from functools import lru_cache
from typing import NamedTuple

from ssicd import native
from ssicd.wifi.mac import ampdu
from ssicd.wifi.phy.formats.coding import Coding
from ssicd.wifi.phy.formats.extent import mpdu_start, padded_length
from ssicd.wifi.phy.formats.header import RawHeader, header_of, read_header
from ssicd.wifi.phy.formats.rates import Rate
from ssicd.wifi.phy.formats.signal import Signal, UndecodableError
from ssicd.wifi.phy.frames import Place
from ssicd.wifi.phy.layout import data_layout


class Plan(NamedTuple):
    """How to demodulate and decode a frame with a given header. The C++ needs `field` to come first."""

    field: native.Field
    coding: Coding
    aggregated: bool
    signal: Signal
    header: RawHeader
    duration: int
    """The length of the whole frame, in samples, without a packet extension."""

    @property
    def first_mpdu(self) -> int:
        """The byte of the PSDU at which its first MPDU begins."""
        return ampdu.DELIMITER_BYTES * self.aggregated


@lru_cache(maxsize=1024)
def plan_for(header: RawHeader) -> Plan | str:
    """The plan for a frame with this header, or the name of the reason why it cannot be read."""
    try:
        signal = read_header(*header)
    except UndecodableError as reason:
        return str(reason)
    coding = signal.coding
    layout = data_layout(signal.rate, signal.extension_symbols)
    try:
        field = native.Field(
            layout, coding.hard, coding.symbols, coding.gap, signal.aggregated, coding.known_head
        )
    except ValueError:  # longer than any frame can last
        return "bad_ht_signal"
    return Plan(field, coding, signal.aggregated, signal, header, field.duration)


def plan_at(place: Place | None) -> Plan | None:
    plan = plan_for(place.header) if place else None
    return plan if isinstance(plan, Plan) else None


@lru_cache(maxsize=1024)
def plan_of(rate: Rate, length: int, aggregated: bool = False) -> Plan | None:
    """The plan of a lone MPDU or an aggregate of this many bytes, or None if no frame holds that."""
    length = padded_length(rate, length + (0 if aggregated else mpdu_start(rate)))
    try:
        plan = plan_for(header_of(Signal(rate, length, aggregated or rate.always_aggregates)))
    except ValueError:
        return None
    return plan if isinstance(plan, Plan) else None
