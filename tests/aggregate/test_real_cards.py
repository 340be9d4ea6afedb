"""Cards that stall, aggregate and choose their rates, each by itself."""

from collections import Counter

import numpy as np
import pytest

from ssicd import native
from ssicd.aggregate.combining import patch
from ssicd.aggregate.combining.transmission import Source
from ssicd.aggregate.searching.sightings import Sightings, log_whole
from ssicd.aggregate.settings import Settings
from ssicd.backhaul import soft
from ssicd.backhaul.messages import Search
from ssicd.backhaul.radio_server import RadioServer
from ssicd.channel import interferers
from ssicd.channel.signals import noise
from ssicd.experiments import methods
from ssicd.experiments.link import SimulatedLink
from ssicd.fec.crc import CRC_BYTES
from ssicd.vc.header import ETHERTYPE, VCS_MASK, Header, read_header
from ssicd.wifi.mac import ampdu, framing
from ssicd.wifi.phy.formats.ofdm import SAMPLE_RATE
from ssicd.wifi.phy.formats.rates import RATES, rate_named
from ssicd.wifi.phy.frames import HardFrame, Place, Reception
from ssicd.wifi.phy.history import History
from ssicd.wifi.phy.plan import plan_of
from ssicd.wifi.phy.receiver import StreamReceiver
from ssicd.wifi.phy.transmitter import transmit

MS = 20_000  # samples
CHUNK = 1 << 14


class Air:
    """What two radios hear for 60 ms. The first and the last packet come whole on both."""

    def __init__(self, rng, count, size=900, outer_size=None):
        self.rng, self.link = rng, SimulatedLink([RATES["mcs3"]] * 2, rng)
        self.packets = [rng.bytes(size + 7 * index) for index in range(count + 2)]
        if outer_size:
            self.packets[0], self.packets[-1] = rng.bytes(outer_size), rng.bytes(outer_size)
        self.frames = [self.link.sender.send(packet) for packet in self.packets]
        self.samples = [noise(60 * MS, -28, rng) for _ in range(2)]
        for path in range(2):
            self.send(path, 1000, [0])
            self.send(path, 50 * MS, [count + 1])

    def send(self, path, start, numbers, rate="mcs3"):
        """Returns the positions at which the subframes begin, roughly, and that of the end."""
        ends = self.link.destinations[path], self.link.cards[path].address
        mpdus = [framing.data_frame(*ends, ETHERTYPE, self.frames[one], qos=True) for one in numbers]
        psdu = ampdu.join(mpdus) if len(mpdus) > 1 else mpdus[0]
        wave = transmit(psdu, rate_named(rate), int(self.rng.integers(1, 128)), len(mpdus) > 1)
        self.samples[path][start:][: len(wave)] += wave
        shares = np.cumsum([0, *map(len, mpdus)]) / sum(map(len, mpdus))
        return (start + 720 + shares * (len(wave) - 720)).astype(int)

    def jam(self, path, first, end, db=12):
        self.samples[path][first:end] += noise(end - first, db, self.rng)

    def lost(self):
        radios = [Source(nic, history=History()) for nic in self.link.nics]
        receivers = [StreamReceiver(history=radio.history) for radio in radios]
        self.node, delivered = self.link.new_receiver(Settings(), radios), []
        for first in range(0, 60 * MS, CHUNK):
            now = (first + CHUNK) / SAMPLE_RATE
            for samples, receiver, radio in zip(self.samples, receivers, radios, strict=True):
                for frame in receiver.feed(samples[first:][:CHUNK]):
                    delivered += self.node.take(frame, radio, now, frame.reception.start / SAMPLE_RATE)
            delivered += self.node.poll(now)
        delivered += self.node.poll(1)
        assert len(set(delivered)) == len(delivered) and set(delivered) <= set(self.packets)
        assert self.node.recovery.store.size == 0 or self.node.recovery.store.holes
        return [number for number, packet in enumerate(self.packets) if packet not in delivered]


@pytest.mark.parametrize(("first", "second"), [(3, 30), (30, 3)])
@pytest.mark.parametrize("rate", ["mcs3", "mcs2"])
def test_a_buried_copy_is_found_between_its_neighbours_however_far_from_its_twin(rng, first, second, rate):
    air = Air(rng, 1)
    start, end = air.send(0, first * MS, [1])
    air.jam(0, (start + end) // 2, end)
    air.send(1, second * MS, [1], rate)
    air.jam(1, second * MS - 200, second * MS + 190)
    air.jam(1, second * MS + 2500, second * MS + 3000)
    assert air.lost() == [] and air.node.recovery.counts["found_in_samples"] == 1


@pytest.mark.parametrize("rates", [("mcs3", "mcs1"), ("mcs4", "mcs3-ldpc"), ("vht3", "he3")])
def test_subframes_that_have_lost_delimiter_and_header_are_placed_by_their_twins(rng, rates):
    air = Air(rng, 6)
    starts = air.send(0, 3 * MS, [1, 2, 3, 4, 5, 6], rates[0])
    for number in (2, 3, 4):
        air.jam(0, starts[number - 1] - 200, starts[number - 1] + 1300)
    for at, numbers in ((5, [1, 2]), (9, [3, 4, 5, 6])):
        starts = air.send(1, at * MS, numbers, rates[1])
        for index, number in enumerate(numbers):
            if number in (2, 3, 4):
                middle = (2 * starts[index + 1] + starts[index]) // 3
                air.jam(1, middle, middle + 400)
    assert air.lost() == [] and air.node.recovery.counts["matched_to_twin"] >= 2


@pytest.mark.parametrize("numbers", [[1], [1, 2, 3]])
@pytest.mark.parametrize("outer_size", [60, 898, 1300])
def test_a_frame_whose_signal_field_is_wiped_out_need_not_be_like_the_recent_ones(rng, numbers, outer_size):
    air = Air(rng, len(numbers), outer_size=outer_size)
    air.send(0, 20 * MS, numbers)
    air.jam(0, 20 * MS + 330, 20 * MS + 560, db=6)
    assert air.lost() == []


def test_a_remote_radio_answers_again_when_it_has_guessed_too_short_a_length(rng):
    air, radio = Air(rng, 1, outer_size=60), Source("b1", history=History())
    air.send(0, 20 * MS, [1])
    air.jam(0, 20 * MS + 330, 20 * MS + 560, db=6)
    server, now, lengths = RadioServer(0, radio), 0.06, []
    for frame in StreamReceiver(history=radio.history).feed(air.samples[0]):
        server.add_frame(frame, radio, now)
    search = Search(-0.041, -0.037, read_header(air.frames[1]), 0, None, air.link.destinations[0], True)
    server.read(b"", search, now)
    while (now := max(now, server.scheduler.next_due)) < 0.2:
        lengths += [len(soft.from_message(found.soft).mpdu) - found.start for _, found in server.step(now)]
    assert lengths[0] < len(air.frames[1]) == lengths[-1] - CRC_BYTES


def test_an_aggregate_whose_seed_was_misread_is_not_lost(rng):
    air = Air(rng, 4)
    starts = air.send(0, 3 * MS, [1, 2, 3, 4])
    air.jam(0, starts[0], starts[0] + 1800)
    assert air.lost() == [1]


def test_a_stranger_is_taken_off_a_stretch_once_for_all_the_packets_under_it(rng, monkeypatch):
    stretches, scene_at = [], patch.scene_at
    monkeypatch.setattr(patch, "scene_at", lambda *given: stretches.append(given[-1]) or scene_at(*given))
    air = Air(rng, 8, size=500)
    starts = air.send(0, 3 * MS, range(1, 9))
    other = transmit(framing.data_frame(bytes(6), bytes(6), 0x800, rng.bytes(330)), RATES["6"], 5)
    air.samples[0][starts[4] + 1500 :][: len(other)] += 2 * other
    assert air.lost() == [] and air.node.delivered["cancellation"] and air.node.delivered["whole"] <= 8
    (symbols,) = stretches
    assert symbols.start > 150 and len(symbols) < 200  # of 410


def test_802_11b_is_taken_off_the_middle_of_an_aggregate(rng):
    air = Air(rng, 8)
    starts = air.send(0, 3 * MS, range(1, 9))
    air.samples[0][starts[4] + 1500 :][:12_000] += 2 * interferers.dsss(rng)[:12_000]
    assert air.lost() == [] and air.node.delivered["whole"] <= 8


def test_a_robot_loses_a_tenth_of_what_duplication_does(monkeypatch):
    monkeypatch.setattr(methods, "LEFT_OUT", (methods.ALL, methods.DUP))
    tally = sum(
        (methods.measure({"interferers": 700}, 200, np.random.default_rng(seed)) for seed in range(4)),
        start=Counter(),
    )
    assert tally["lost", methods.DUP] >= 50 and tally["lost", methods.ALL] <= tally["lost", methods.DUP] / 10


def test_neighbours_are_found_across_the_wrap_and_forgotten_with_the_history():
    history, plan = History(), plan_of(RATES["24"], 200)
    sightings = Sightings(history)
    for position, vcs in ((1000, VCS_MASK - 1), (9000, 2)):
        mpdu = framing.data_frame(bytes(6), bytes(6), ETHERTYPE, Header(2, vcs).encode())
        log_whole(history, HardFrame(mpdu, Reception(0, None, place=Place(position, plan.header, 0, 1))))
    assert [sightings.neighbour(Header(2, 0), way).start for way in (-1, 1)] == [1000, 9000]
    assert sightings.neighbour(Header(2, 2), 1) is None and sightings.neighbour(Header(10, 0), -1) is None
    history.clear()
    assert sightings.neighbour(Header(2, 0), -1) is None


@pytest.mark.parametrize("instruction_set", native.INSTRUCTION_SETS)
def test_the_best_match_is_what_trying_every_place_gives(rng, instruction_set):
    heard, pattern = (rng.integers(-31, 32, size, np.int8) for size in (3001, 333))
    places = np.lib.stride_tricks.sliding_window_view(heard.clip(-6, 6).astype(int), 333)[::16]
    products = places * pattern.clip(-6, 6)
    sigmas = products.sum(axis=1) / np.sqrt(1 + (products**2).sum(axis=1))
    best_match = native.load(instruction_set).best_match
    assert best_match(heard, pattern, 16) == (16 * sigmas.argmax(), pytest.approx(sigmas.max()))
    assert best_match(pattern, heard, 16) == (0, 0)
