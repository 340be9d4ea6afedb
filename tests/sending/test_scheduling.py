"""Which packet goes on which path, and when, in simulated time."""

import numpy as np
import pytest
from network import End, Network, datagram, kind_of, two_ends
from scapy.layers.inet import ICMP, IP, TCP, UDP, fragment
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, fragment6
from support import KEY, converse, seal

from ssicd.channel.bottleneck import Profile
from ssicd.vc.frame import Kind, read_stamp

BULK, CONTROL, VIDEO = 1, 2, 3
WIFI, MODEM = Profile([20], 0.003, 0.1, blackouts=[(3, 4.5)]), Profile([8], 0.025)
CLEAN = Profile([20], 0.003)
RULES = [
    {"name": "control", "match": {"port": str(CONTROL)}, "deadline_ms": 60},
    {"name": "video", "match": {"port": str(VIDEO)}, "deadline_ms": 150},
    {"name": "bulk", "send": "spread"},
]
STANDBY = [{}, {"is_standby": True}]


def vehicle(**config):
    network = Network(WIFI, MODEM, **config)
    network.greedy(BULK)
    network.steady(CONTROL, 100, 128, until=6)
    network.steady(VIDEO, 30, 1200, until=6, burst=10)
    return network.run(7)


def test_without_rules_small_flows_stay_prompt_and_duplicated_beside_an_upload():
    network = vehicle()
    assert network.delays(CONTROL, 1).max() < 0.06 and network.delays(VIDEO, 1).max() < 0.15
    assert network.mbps(BULK, 1, 3) > 15 and network.mbps(BULK, 3.3, 4.5) > 3.5


def test_with_rules_the_links_are_bonded_and_what_a_blackout_takes_is_sent_again():
    network = vehicle(traffic=RULES)
    assert network.delays(CONTROL, 1).max() < 0.06 and network.delays(VIDEO, 1).max() < 0.1
    assert network.mbps(BULK, 1, 3) > 19 and network.delays(BULK, 1, 6).max() < 0.4
    control = network.a.classes["control"]
    assert (control.packets, control.missed) == (550, 0) and 0.003 < control.delay < 0.03


def test_a_flood_is_cut_short_and_counted_and_hurts_no_other_flow():
    network = Network(Profile([5], 0.01))
    network.steady(BULK, 100, 1300, until=4, burst=50)
    network.steady(CONTROL, 100, 128, until=4)
    network.steady(VIDEO, 100, 1200, until=4)
    flood = network.run(8).delays(BULK)
    assert max(network.delays(port, 1).max() for port in (CONTROL, VIDEO)) < 0.04
    assert network.a.connection.drops == {"backlog": np.isinf(flood).sum()}
    late = network.delays(BULK, 2, 3.5)
    assert late[late < np.inf].max() < 0.3


@pytest.mark.parametrize("tos", [0, 2])
def test_tcp_gets_single_signals_and_by_ecn_if_it_can(tos):
    network = Network(Profile([5], 0.01))
    network.steady(BULK, 600, 1300, until=2.5, protocol=6, tos=tos)
    dropped, marked = np.isinf(network.run(5).delays(BULK)).sum(), network.marks[BULK].count(3)
    assert 3 < dropped + marked < 40 and (marked if tos else dropped) == dropped + marked


def test_a_packet_is_dropped_rather_than_sent_late_and_earlier_rules_go_first():
    network = Network(Profile([4], 0.02), traffic=RULES)
    network.steady(VIDEO, 30, 1200, until=4, burst=25)
    network.steady(CONTROL, 100, 1200, until=4)
    video, counts = network.run(5).delays(VIDEO), network.a.classes["video"]
    assert network.delays(CONTROL, 1).max() < 0.06 and np.percentile(video[video < np.inf], 99) < 0.17
    assert counts.missed >= counts.dropped == np.isinf(video).sum() > 1000


def test_a_class_keeps_to_its_nics_even_while_they_fail():
    network = Network(WIFI, MODEM, traffic=[{"send": "spread", "nics": ["nic0"]}])
    network.greedy(BULK)
    assert network.run(6).mbps(BULK, 5, 6) > 17 and network.a.lanes[1].state().packets == 0


def test_a_trickle_is_spread_only_to_the_quickest_path():
    network = Network(MODEM, CLEAN, traffic=[{"send": "spread"}])
    network.steady(BULK, 200, 1300, until=3)
    assert network.run(4).delays(BULK, 1).max() < 0.005 and network.a.lanes[0].state().packets < 5


def test_memory_is_bounded_while_no_path_works():
    a, _ = two_ends(lanes=[{"is_usable": False}])
    for number in range(20_000):
        a.transport.offer(datagram(number % 3000, size=1300), 0)
    waiting = 20_000 - a.connection.drops["backlog"]
    assert 15e6 < waiting * 1421 < 17e6
    a.due(0), a.due(4)
    assert a.connection.drops == {"backlog": 20_000}


@pytest.mark.parametrize(
    "trouble",
    [
        Profile([20], 0.003, blackouts=[(2, 6)]),
        Profile([20, 20, 0.01, 0.01, 0.01, 0.01, 200], 0.003),
        "loss",
        "way back",
    ],
)
def test_a_standby_path_helps_while_the_other_fails_and_then_sleeps(trouble, rng):
    network = Network(trouble if isinstance(trouble, Profile) else CLEAN, MODEM, lanes=STANDBY)

    def tamper(is_forward, lane, frame, mark):
        is_hit = rng.random() < 0.3 if trouble == "loss" else trouble == "way back" and not is_forward
        return None if is_hit and lane == 0 and 2 < network.now < 6 else mark

    network.tamper, modem = tamper, network.a.lanes[1]
    network.steady(CONTROL, 50, 128, start=1)
    assert network.run(2) and modem.state().packets == 0
    assert network.run(14).delays(CONTROL, 0, 13).max() < 1
    used = modem.state().packets
    assert network.run(18) and modem.state().packets == used


@pytest.mark.parametrize("standby_delay", [0.001, 0.025])
@pytest.mark.parametrize("polls_lost", [0, 1])
def test_reports_leave_a_standby_path_once_their_own_way_back_works(standby_delay, polls_lost):
    network, lost, detoured = Network(CLEAN, Profile([20], standby_delay), lanes=STANDBY), [], []

    def tamper(is_forward, lane, frame, mark):
        if lane == 1:
            return detoured.extend([network.now] * (not is_forward)) or mark
        if is_forward and kind_of(frame) and network.now > 3.1 and len(lost) < polls_lost:
            return lost.append(frame)
        return None if not is_forward and 2 < network.now < 3 else mark

    network.tamper = tamper
    network.steady(CONTROL, 50, 128, start=1)
    network.run(20)
    assert np.histogram(detoured, [2, 3])[0] >= 5 >= np.histogram(detoured, [10, 20])[0]


@pytest.mark.parametrize("seed", range(40))
def test_no_trouble_leaves_traffic_behind_on_a_standby_path(seed):
    rng = np.random.default_rng(seed)
    links = (Profile([20], rng.uniform(0.001, 0.05)) for _ in STANDBY)
    network = Network(*links, lanes=STANDBY, traffic=RULES[2 * (seed % 2) :])
    losses = rng.choice([0, 0.3, 1], (5, 2, 2))  # by second, direction and lane

    def tamper(is_forward, lane, frame, mark):
        is_lost = 2 <= network.now < 7 and rng.random() < losses[int(network.now) - 2, int(is_forward), lane]
        return None if is_lost else mark

    def carried():
        return network.links[1].carried + network.links_back[1].carried

    network.tamper = tamper
    network.steady(VIDEO, 50, 128, start=1)
    before = network.run(25) and carried()
    assert network.run(35) and carried() - before < 1000


def test_what_a_peer_has_missed_while_it_restarted_is_not_the_paths_loss():
    network = Network(CLEAN, MODEM, lanes=STANDBY)
    network.steady(CONTROL, 1, 128)
    network.tamper = lambda is_forward, lane, frame, mark: None if 2 < network.now < 4 else mark
    a, _ = network.run(4).ends
    network.ends = network.a, network.b = a, End(1, STANDBY, is_udp=True)
    a.connection.receive(network.b.connection.send(b"", Kind.HELLO), 4)
    converse(a.connection, network.b.connection, 4)
    used = network.run(8).a.lanes[1].state().packets
    assert network.run(20).a.lanes[0].state().loss == 0 and a.lanes[1].state().packets == used
    assert network.delays(CONTROL, 5).max() < 0.01


def test_a_deadline_wakes_the_standby_path_for_a_single_packet():
    network = Network(Profile([20], 0.003, blackouts=[(2.99, 3.05)]), MODEM, lanes=STANDBY, traffic=RULES)
    network.steady(CONTROL, 2, 128, start=1, until=5)
    assert network.run(6).delays(CONTROL).max() < 0.06 and network.a.lanes[1].state().packets == 1


def test_a_path_that_delivers_nothing_is_down_and_muted_until_it_does():
    network = Network(Profile([20], 0.003, blackouts=[(1, 9)]), MODEM)
    network.steady(CONTROL, 50, 128)
    lane = network.run(5).a.lanes[0]
    used = lane.state().packets
    assert network.run(9) and (lane.state().is_down, lane.state().is_muted, lane.state().packets) == (
        True,
        True,
        used,
    )
    assert network.run(10.5) and not lane.state().is_down and lane.state().packets > used


def test_a_path_to_a_radio_is_neither_slowed_nor_muted_by_its_losses():
    network = Network(
        Profile([20], 0.003, blackouts=[(1, 99)]), MODEM, lanes=[{"is_radio": True}, {}], is_udp=False
    )
    network.steady(VIDEO, 300, 1200, until=8)
    network.run(4)
    before = network.a.lanes[0].state().packets
    assert network.run(8).a.lanes[0].state().packets - before == pytest.approx(1200, abs=2)


def test_only_packets_that_were_sent_to_a_radio_are_sought():
    rules = [RULES[0], {"send": "spread", "nics": ["nic1"]}]
    network = Network(CLEAN, MODEM, lanes=[{"is_radio": True}, {}], is_udp=False, traffic=rules)
    network.greedy(BULK)
    network.steady(CONTROL, 100, 128)
    assert not network.run(2).b.gaps
    lost = []

    def lose_one(is_forward, lane, frame, mark):
        if is_forward and lane == 0 and not kind_of(frame) and not lost:
            return lost.append(read_stamp(frame).sequence)
        return mark

    network.tamper = lose_one
    (gap,) = network.run(3).b.gaps
    assert gap.first <= lost[0] < gap.first + gap.count


@pytest.mark.parametrize("since", [0, 2])
@pytest.mark.parametrize("tos", [0x48, 2])
def test_a_router_that_drops_marked_datagrams_gets_them_unmarked(tos, since):
    network, marked = Network(CLEAN), []

    def tamper(is_forward, lane, frame, mark):
        marked.extend([network.now] * (mark == tos and not kind_of(frame)))
        return None if mark and since <= network.now < 4 else mark

    network.tamper = tamper
    network.steady(CONTROL, 50, 128, tos=tos)
    assert np.isinf(network.run(9).delays(CONTROL, 0, 8)).sum() <= 8 * bool(since) and marked[-1] > 8.9


def test_a_router_that_marks_everything_as_congested_is_not_believed():
    network = Network(CLEAN)
    network.tamper = lambda is_forward, lane, frame, mark: mark | 3
    network.steady(CONTROL, 50, 128, until=2)
    network.steady(VIDEO, 50, 128, until=2, tos=2)
    assert network.run(3).marks == {CONTROL: [0] * 75, VIDEO: [2] * 75}


def test_an_idle_path_costs_little_and_reports_are_a_share_of_the_traffic():
    network = Network(CLEAN)
    before = network.run(60).links[0].carried
    assert 2 * (network.run(660).links[0].carried - before) / 600 * 30 * 86400 < 40e6
    network.greedy(BULK, start=660)
    assert network.run(662).links_back[0].carried < 0.04 * network.links[0].carried


V4, V6 = IP(src="10.0.0.1", dst="10.7.0.2"), IPv6(src="fd00::1", dst="fd07::2")


@pytest.mark.parametrize(
    ("match", "matching", "others"),
    [
        ({"protocol": "icmp"}, [V4 / ICMP(), V6 / ICMPv6EchoRequest()], [V4 / UDP()]),
        ({"protocol": ["TCP", "47"]}, [V6 / TCP(), IP(proto=47)], [V6 / UDP()]),
        (
            {"protocol": "udp", "port": ["4010", "5000-5010"]},
            [
                V4 / UDP(sport=4010),
                IP(options=b"\1" * 8) / UDP(dport=5010),
                V6 / IPv6ExtHdrDestOpt() / UDP(dport=5000),
                *fragment(V4 / UDP(dport=4010) / bytes(3000), 1000),
                *fragment6(V6 / IPv6ExtHdrFragment() / UDP(dport=4010) / bytes(3000), 1280),
            ],
            [
                V4 / TCP(dport=4010),
                V4 / UDP(dport=5011),
                *fragment(IP(id=9) / UDP() / (b"\x0f\xaa" * 900), 1000),
            ],
        ),
        ({"subnet": ["10.7.0.0/16", "fd00::/64"]}, [V4, V6], [IP(dst="10.8.0.1", src="10.9.0.1")]),
        ({"dscp": ["af41", "46"]}, [IP(tos=34 << 2 | 1), IPv6(tc=46 << 2)], [V4, IPv6(tc=34)]),
    ],
)
def test_packets_find_their_class_and_arrive_unchanged(match, matching, others):
    a, b = two_ends(is_two_way=False, traffic=[{"name": "own", "match": match}])
    packets = list(map(bytes, matching + others))
    for number, one in enumerate(packets):
        b.take(a.sent(one, number), number)
    assert (a.classes["own"].packets, a.classes["other"].packets) == (len(matching), len(others))
    assert b.packets == packets


def test_a_change_of_rules_loses_nothing_that_waits():
    network = Network(MODEM, traffic=RULES)
    network.steady(BULK, 1, 1300, until=1, burst=300)
    network.at(0.6, lambda: network.a.configure() or network.a)
    assert network.run(2).delays(BULK).max() < 1


def test_reports_take_another_path_where_their_own_has_no_way_back():
    network = Network(CLEAN, MODEM, traffic=[{"nics": ["nic0"]}])
    network.tamper = lambda is_forward, lane, frame, mark: mark if is_forward or lane else None
    network.greedy(BULK)
    assert network.run(4).mbps(BULK, 2, 4) > 17 and not network.a.lanes[0].state().is_down


def test_a_sender_whose_memory_was_restored_takes_no_report_for_an_answer():
    network = Network(CLEAN).run(1)
    a, b = network.ends
    state, runs = a.connection.session.state(), (b.connection.runs.name, a.connection.runs.name.to_bytes(6))
    b.take(seal(KEY, b.connection.inbound_flow, 0, state.sequence + 50, datagram(BULK), *runs), 1)
    b.packets.clear()
    network.steady(CONTROL, 50, 128, start=1)
    assert network.run(1.5).a.lanes[0].state().answered < 1 and a.connection.drops["old_run"]


def test_a_sparse_flow_does_not_wait_for_a_full_window():
    network = Network(CLEAN, back=[Profile([20], 0.003, blackouts=[(1, 1.4)])], traffic=RULES)
    network.greedy(BULK)
    network.steady(CONTROL, 100, 128, until=2)
    assert network.run(3).delays(CONTROL, 0.9).max() < 0.03


def test_nothing_is_lost_when_a_muted_path_returns_just_as_the_other_fails():
    network = Network(*(Profile([20], 0.003, blackouts=[when]) for when in ((1, 5.3), (5.3, 9))))
    network.steady(CONTROL, 100, 128, until=7)
    assert network.run(8).delays(CONTROL).max() < 0.3
