"""Measures the channel that a damaged copy came through."""

from ssicd.aggregate.copy import Copy
from ssicd.aggregate.decoders import known_payload
from ssicd.aggregate.pilots import certain_prior, settle_seed
from ssicd.fec import llr, scrambler
from ssicd.wifi.phy.calibration import ChannelState, channel_state


def damaged_channel_state(copy: Copy, vc_header: bytes) -> ChannelState | None:
    """The SNR and response of each subcarrier, or None if the copy has no samples.

    The headers serve as hard pilots, and the bits that the decoder is then sure of as soft pilots.
    """
    if not (copy.field and copy.field.snapshot):
        return None
    settle_seed(copy, vc_header)
    coding, header = copy.field.coding, certain_prior(vc_header, len(vc_header))
    known = known_payload(copy, coding, None)
    known[copy.offset + 8 * copy.start :][: len(header)] = header
    prior = llr.flip(known, scrambler.sequence(copy.mask.seed, len(known)))
    posterior = llr.saturate(llr.add([prior, coding.decode(copy.field.llrs, prior)]))
    return channel_state(copy.field.snapshot, coding, posterior)
