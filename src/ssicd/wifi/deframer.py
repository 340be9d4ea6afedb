"""From the LLRs of a DATA field to hard and soft frames."""

from ssicd.fec import llr, scrambler
from ssicd.fec.crc import crc_holds
from ssicd.fec.llr import Llrs
from ssicd.wifi import ampdu
from ssicd.wifi.coding import SERVICE_BITS, SERVICE_BYTES, Coding
from ssicd.wifi.frames import Frame, HardFrame, Reception, SoftField, SoftFrame


def deframe(llrs: Llrs, coding: Coding, reception: Reception) -> list[Frame]:
    """A frame for the PSDU, or for each subframe of an A-MPDU."""
    scrambled, posterior = coding.decide(llrs)
    plain = scrambler.descramble(scrambled)
    if not reception.aggregated and crc_holds(mpdu := plain[SERVICE_BYTES:]):
        return [HardFrame(mpdu, reception)]

    field = SoftField(coding, llrs, posterior)
    if any(plain[:SERVICE_BYTES]):  # then the seed's seven bits may be wrong too: ask all sixteen
        seed = scrambler.log_likelihoods(field.posterior(SERVICE_BITS) / llr.STEPS_PER_NAT).argmax()
        plain = scrambler.descramble(scrambled, int(seed))
    psdu = plain[SERVICE_BYTES:]
    frames: list[Frame] = []
    for start, end in ampdu.split(psdu) if reception.aggregated else [(0, len(psdu))]:
        mpdu = psdu[start:end]
        if crc_holds(mpdu):
            frames.append(HardFrame(mpdu, reception))
        else:
            frames.append(SoftFrame(mpdu, reception, field, SERVICE_BITS + 8 * start))
    return frames
