"""Splits an aggregate (A-MPDU) that a search has found, as its radio would have done had it noticed it."""

from dataclasses import replace

from ssicd.aggregate import identify
from ssicd.aggregate.descrambling import Method
from ssicd.aggregate.store import NotedFrame
from ssicd.fec import llr, scrambler
from ssicd.wifi.mac import ampdu
from ssicd.wifi.phy.extent import SERVICE_BITS
from ssicd.wifi.phy.frames import SoftFrame


def split_aggregate(first: NotedFrame) -> list[NotedFrame]:
    """The copies in the aggregate that begins with this one.

    Of the later ones, only those come out whose VC header can be read. The first is kept in any case.
    """
    frame, seed = first.frame, first.note.seed
    assert isinstance(frame, SoftFrame) and seed is not None
    scrambled = frame.field.posterior(frame.field.coding.payload_bits)
    psdu = llr.decide(llr.flip(scrambled, scrambler.sequence(seed, len(scrambled)))[SERVICE_BITS:])
    copies = []
    for start, end in ampdu.split(psdu):
        subframe = replace(frame, mpdu=psdu[start:end], offset=SERVICE_BITS + 8 * start)
        whole = identify.whole_copy(subframe, first.source.nic, Method.HRSX)
        whole.fix_seed(seed)
        for header, copy in identify.find_copies(whole):
            note = first.note._replace(offset=copy.offset, start=copy.start, end=copy.end, header=header)
            copies.append(replace(first, note=note, frame=subframe))
    return copies if copies and copies[0].note.offset == first.note.offset else [first, *copies]
