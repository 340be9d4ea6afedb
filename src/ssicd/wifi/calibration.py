"""Demodulates a damaged frame again, with what has been learnt of its bits as pilots (SmartPilot)."""

import numpy as np

from ssicd.fec.llr import Llrs
from ssicd.wifi.frames import SoftField
from ssicd.wifi.transmitter import interleave, map_bits

RELIABLE = 8
"""The LLR, 4 nats, from which a decoded bit serves as a pilot."""


def recalibrated(field: SoftField, payload: Llrs) -> Llrs:
    """The field's channel LLRs under a better estimate of channel and phase.

    `payload` holds the best LLRs of SERVICE and PSDU, scrambled as on the air.
    """
    if field.snapshot is None:
        return field.llrs
    rate = field.coding.rate
    coded, known = field.coding.encode_partly(payload, RELIABLE)
    points = map_bits(interleave(coded, rate), rate)
    flags = interleave(known.view(np.uint8), rate).reshape(*points.shape, rate.bits)
    for bit in range(rate.bits):
        points *= flags[:, :, bit]
    llrs = np.empty_like(field.llrs)
    field.snapshot.demodulate(np.ascontiguousarray(points).reshape(-1), llrs)
    return llrs
