from itertools import chain

import numpy as np
import pytest
from support import deliver, jammed, noisy, outcomes, receive, spaced

from ssicd.aggregate.combining import steps
from ssicd.aggregate.combining.pilots import certain_bits
from ssicd.aggregate.scheduling import missing
from ssicd.aggregate.searching import order
from ssicd.aggregate.settings import Mode, Settings
from ssicd.channel.path import PathModel
from ssicd.channel.signals import noise
from ssicd.experiments.link import SimulatedLink
from ssicd.fec import llr
from ssicd.wifi.mac import ampdu, framing
from ssicd.wifi.phy.calibration import recalibrated
from ssicd.wifi.phy.formats.rates import RATES
from ssicd.wifi.phy.frames import SoftField, SoftFrame
from ssicd.wifi.phy.transmitter import transmit


def run(link, aggregator, channel, rng, count=20, send=None):
    delivered = 0
    for now in range(count):
        packet = rng.bytes(1300)
        frames = chain(*(receive(channel.carry(samples, rng)) for samples in (send or link.send)(packet)))
        got = deliver(aggregator, frames, now)
        assert got in ([], [packet])
        delivered += len(got)
    return delivered


@pytest.mark.parametrize(
    ("rates", "snr_db", "rung"),
    [
        (("24", "24"), 5.5, "channel"),
        (("24", "36", "mcs5-sgi", "54"), 6.2, "channel"),
        (("mcs3-ldpc", "mcs3-ldpc"), 4, "channel"),
        (("mcs3-ldpc-stbc",) * 3, 3, "channel"),
        (("mcs7-ldpc",) * 2, 14.8, "exchange"),
        (("mcs3-ldpc", "24"), 5, "exchange"),
        (("mcs3-ldpc", "mcs4-ldpc"), 5.5, "exchange"),
    ],
)
def test_joint_decoding_works_where_the_sum_does_not(rng, rates, snr_db, rung):
    link = SimulatedLink([RATES[name] for name in rates], rng)
    joint = link.new_receiver(Settings())
    assert run(link, joint, PathModel(snr_db), rng) >= 19
    assert outcomes(joint).most_common(1)[0][0] == rung
    assert run(link, link.new_receiver(Settings(Mode.SSIC)), PathModel(snr_db), rng) <= 3


def test_ldpc_copies_behind_different_headers_and_in_an_a_mpdu(rng):
    link = SimulatedLink([RATES["mcs3-ldpc"]] * 2, rng)

    def send(packet):
        frame = link.sender.send(packet)
        plain, qos = (
            framing.data_frame(link.destinations[0], bytes(6), 0x88B5, frame, qos=qos)
            for qos in (False, True)
        )
        return [
            transmit(plain, RATES["mcs3-ldpc"], 11),
            transmit(ampdu.join([qos]), RATES["mcs3-ldpc"], 12, True),
        ]

    joint = link.new_receiver(Settings())
    assert run(link, joint, PathModel(4.7), rng, send=send) >= 18
    assert outcomes(joint)["exchange"] >= 15


@pytest.mark.parametrize(("rate", "snr_db"), [("24", 5.5), ("mcs3-ldpc", 4)])
def test_a_retransmission_is_a_further_copy(rng, rate, snr_db):
    link = SimulatedLink([RATES[rate]], rng)

    def send(packet):
        frame = link.sender.send(packet)
        return [link.cards[0].send(link.destinations[0], frame, retry) for retry in (False, True)]

    assert run(link, link.new_receiver(Settings()), PathModel(snr_db), rng, send=send) >= 19


@pytest.mark.parametrize(("rate", "snr_db", "rung"), [("24", 7.6, "pilots"), ("mcs3-ldpc", 6.2, "pilots")])
def test_even_one_copy_gains(rng, rate, snr_db, rung):
    link = SimulatedLink([RATES[rate]], rng)
    joint = link.new_receiver(Settings())
    assert run(link, joint, PathModel(snr_db), rng, 60) >= outcomes(joint)["whole"] + 15
    assert outcomes(joint)[rung] >= 12


def test_the_crc_places_the_few_errors_of_one_soft_copy(rng, monkeypatch):
    monkeypatch.setattr(order, "STEPS", [steps.ALONE, steps.TOGETHER, steps.CRC])
    link = SimulatedLink([RATES["24"]], rng)
    joint = link.new_receiver(Settings())
    assert run(link, joint, PathModel(7.6), rng, 60) >= outcomes(joint)["whole"] + 15
    assert outcomes(joint)["search"] >= 12


@pytest.mark.parametrize("rate", ["24", "mcs3-ldpc", "mcs3-stbc"])
def test_recalibration_comes_near_to_knowing_the_channel(rng, rate):
    psdu, errors = rng.bytes(1000), np.zeros(2)
    for _ in range(30):
        (frame, *_) = receive(PathModel(12, 100).carry(transmit(psdu, RATES[rate], 5), rng))
        coding = frame.field.coding
        sent = coding.scramble(psdu, 5)
        again = recalibrated(frame.field, llr.from_bits(sent[: coding.payload_bits]))
        errors += [
            np.count_nonzero(llr.flip(llrs, coding.encode(sent)) < 0) for llrs in (frame.field.llrs, again)
        ]
    assert errors[1] < 0.97 * errors[0]


def poisoned(frame, rng):
    """Sure and wrong after its header, as from a broken radio."""
    llrs = frame.field.llrs.copy()
    llrs[3000:] = llr.from_bits(frame.field.coding.encode(rng.integers(0, 2, len(llrs) // 2, np.uint8)))[
        3000:
    ]
    return SoftFrame(frame.mpdu, frame.reception, SoftField(frame.field.coding, llrs, llrs[:0]), frame.offset)


@pytest.mark.parametrize("snr_db", [7, 5.6])
def test_a_poisoned_copy_is_left_out(rng, snr_db):
    link, packet = SimulatedLink([RATES["24"]] * 3, rng), rng.bytes(1300)
    frames = [receive(PathModel(snr_db).carry(samples, rng))[0] for samples in link.send(packet)]
    joint = link.new_receiver(Settings())
    assert deliver(joint, [poisoned(frames[0], rng), *frames[1:]]) == [packet]
    assert outcomes(joint) == {"subset": 1}


@pytest.mark.parametrize("rate", ["24", "mcs3-ldpc"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_copy_whose_header_is_jammed_is_matched_to_its_twin_alone(rng, rate, order):
    link, packet = SimulatedLink([RATES[rate]] * 2, rng), rng.bytes(1300)
    (first, second), (other, _) = link.send(packet), link.send(rng.bytes(1300))
    start = 400 if rate == "24" else 720
    for samples in (first, other):
        samples[start : start + 1600] = noise(1600, 10, rng)
    frames = [*receive(noisy(spaced([other, first]), 25, rng)), *jammed(second, rng, 6000, 1200)][::order]
    joint = link.new_receiver(Settings())
    assert deliver(joint, frames) == [packet] and joint.recovery.counts["matched_to_twin"] == 1
    assert (
        joint.finish(1) == [] and joint.recovery.drops == {"no_header": 1} and joint.recovery.store.size == 0
    )
    assert deliver(link.new_receiver(Settings(Mode.SSIC)), frames) == []


@pytest.mark.parametrize("jammed_bytes", [8, 34])
def test_the_seed_is_found_without_the_service_field_and_even_without_llc(jammed_bytes):
    rng = np.random.default_rng(2025)  # one such burst in five makes the receiver drop the frame
    link, packet = SimulatedLink([RATES["6"]], rng), rng.bytes(300)
    (samples,) = link.send(packet)
    length = 80 * (2 + jammed_bytes) // 3
    samples[400 : 400 + length] = noise(length, 10, rng)
    joint = link.new_receiver(Settings())
    delivered = deliver(joint, receive(noisy(spaced([samples]), 25, rng)))
    if jammed_bytes > 8:  # with its address gone too, it is looked into once the next packet leaves a gap
        assert delivered == []
        delivered = deliver(joint, receive(spaced(link.send(b"next"))), 0.1)[1:]
    assert delivered == [packet] and joint.recovery.counts["seed_from_pilots"] == 1


def test_steady_header_bits_are_learnt(rng):
    link = SimulatedLink([RATES["24"]], rng)
    joint = link.new_receiver(Settings())
    guesser = joint.recovery.guesser
    assert np.count_nonzero(guesser.guess("b1", 24)) == 48  # the configured address
    for _ in range(8):
        (frame,) = receive(spaced(link.send(b"packet")))
        joint.receive(frame, "b1", 0)
    guess = guesser.guess("b1", 24)
    assert llr.decide(guess)[:22] == frame.mpdu[:22] and guess[: 8 * 22].all() and not guess[8 * 22 :].any()


@pytest.mark.parametrize(("rate", "snr_db"), [("24", 4.2), ("mcs3-ldpc", 3.2)])
def test_wrong_guesses_lose_nothing_that_decodes_without_guessing(rng, monkeypatch, rate, snr_db):
    link = SimulatedLink([RATES[rate]] * 2, rng)
    heard = [
        [*chain(*(receive(PathModel(snr_db).carry(one, rng)) for one in link.send(rng.bytes(1300))))]
        for _ in range(25)
    ]

    def delivered(sign):
        joint = link.new_receiver(Settings())
        joint.recovery.guesser.guess = lambda nic, length: np.full(8 * length, 12 * sign, np.int8)

        def guess(_, header, length):
            return np.append(certain_bits(header), np.full(240, 12 * sign, np.int8))

        monkeypatch.setattr(missing, "guess_stamp", guess)
        return {now for now, frames in enumerate(heard) if deliver(joint, frames, now)}, outcomes(joint)

    (without, how), (misled, _) = delivered(0), delivered(-1)
    assert misled <= without and len(misled) == len(without) - how["pilots"] > 5
