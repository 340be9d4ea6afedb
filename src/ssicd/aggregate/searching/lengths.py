"""The length of a frame whose signal field is wiped out.

It is guessed at first. Silence in the samples then shortens a guess that is too long, and the stamp of the
VC frame lengthens one that is too short.
"""

from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.combining.pilots import GUESSED
from ssicd.aggregate.naming.identify import STARTS
from ssicd.fec import llr
from ssicd.fec.crc import CRC_BYTES
from ssicd.vc.frame import LENGTH_AT, MAX_PAYLOAD, OVERHEAD
from ssicd.wifi.interference.layers import MARGIN, next_silence
from ssicd.wifi.mac import ampdu
from ssicd.wifi.phy.formats.extent import SERVICE_BITS
from ssicd.wifi.phy.formats.ofdm import LONGEST_HEADER
from ssicd.wifi.phy.formats.rates import Rate
from ssicd.wifi.phy.history import History
from ssicd.wifi.phy.plan import Plan, plan_of

LONGEST_TRANSMISSION = 80_000
"""In samples. An aggregate is guessed to be that long."""
_GUESSED_BYTES = 400  # of a lone frame
_LEAST_PSDU = ampdu.DELIMITER_BYTES + max(STARTS) + OVERHEAD + CRC_BYTES


def guessed_plans(rate: Rate, may_be_any_length: bool) -> list[Plan | None]:
    """An aggregate, and a lone frame unless a twin has shown that one's length. Cards change between them."""
    if rate.mcs is None or rate.ldpc:  # the one never aggregates, and the other needs the exact length
        return []
    aggregate = plan_of(rate, LONGEST_TRANSMISSION // rate.period * rate.data_bits // 8, aggregated=True)
    return [plan_of(rate, _GUESSED_BYTES), aggregate] if may_be_any_length else [aggregate]


def until_silence(history: History, position: int, plan: Plan) -> Plan:
    """The plan, cut short where the air falls silent. A model would take the silence for a fade."""
    origin, samples = history.excerpt(position - MARGIN, position + plan.duration + MARGIN)
    rate, start = plan.signal.rate, position - origin
    if rate.ldpc or not 0 <= start < samples.shape[1] - LONGEST_HEADER:
        return plan
    spare = (start + plan.duration - next_silence(samples[0], start)) // rate.period
    length = max(plan.coding.length - spare * rate.data_bits // 8, _LEAST_PSDU)
    return (plan_of(rate, length, plan.aggregated) if length < plan.coding.length else None) or plan


def stated_length(llrs: llr.Sums) -> int:
    """The length that a VC frame's stamp gives it, or 0 if that is in doubt."""
    field = llrs[8 * LENGTH_AT :][:16]
    if len(field) < 16 or abs(field).min() <= GUESSED:
        return 0
    return OVERHEAD + payload if (payload := int.from_bytes(llr.decide(field))) <= MAX_PAYLOAD else 0


def plan_with_room(copy: Copy, length: int) -> Plan | None:
    """The plan of this copy's transmission, made long enough for a VC frame of `length` bytes."""
    coding = copy.transmission.coding
    needed = (copy.offset - SERVICE_BITS) // 8 + copy.start + length + CRC_BYTES
    return plan_of(coding.rate, max(needed, coding.length), copy.transmission.reception.aggregated)
