from ipaddress import IPv4Network, IPv6Network, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6
from support import connection, ip_packet

from ssicd.vc.delivery import Delivery
from ssicd.vc.dispatcher import Dispatcher
from ssicd.vc.ip import too_big


def vcis(dispatcher, packet, mtu=1500):
    return [one.vci for one in dispatcher.dispatch(packet, mtu)]


def test_the_longest_prefix_wins_in_both_families():
    routes = {
        "10.0.0.0/8": 1,
        "10.1.0.0/16": 2,
        "10.1.0.9/32": 3,
        "0.0.0.0/0": 4,
        "fd00::/16": 5,
        "fd00::2/128": 6,
    }
    dispatcher = Dispatcher({connection(0, vci=vci): [ip_network(net)] for net, vci in routes.items()}, {})
    destinations = ["10.2.0.1", "10.1.0.1", "10.1.0.9", "8.8.8.8", "fd00::3", "fd00::2"]
    assert [vcis(dispatcher, ip_packet(address)) for address in destinations] == [
        [1],
        [2],
        [3],
        [4],
        [5],
        [6],
    ]


def test_what_cannot_be_sent_is_counted():
    dispatcher = Dispatcher({connection(0): [ip_network("10.0.0.2")]}, {})
    assert vcis(dispatcher, ip_packet("10.0.0.2", bytes(80)), 100) == [1]
    refused = [
        ip_packet("10.0.0.2", bytes(81)),
        ip_packet("10.0.0.3"),
        ip_packet("::a00:2"),
        b"",
        b"\x60" * 39,
    ]
    assert not any(dispatcher.dispatch(packet, 100) for packet in refused)
    assert dispatcher.drops == {"too_big": 1, "no_route": 2, "not_ip": 2}


def test_multicast_and_broadcast_reach_every_connection_of_the_subnet():
    one, two, three = (connection(0, vci=vci) for vci in (1, 2, 3))
    subnets = {ip_network("192.168.10.0/24"): [one, two], ip_network("fd00::/64"): [two, three]}
    dispatcher = Dispatcher({one: [], two: [], three: []}, subnets)
    for address in ("224.0.0.251", "255.255.255.255", "192.168.10.255"):
        assert vcis(dispatcher, ip_packet(address)) == [1, 2]
    assert vcis(dispatcher, ip_packet("ff02::1")) == [2, 3]
    assert (
        vcis(dispatcher, ip_packet("192.168.10.7"))
        == vcis(dispatcher, ip_packet("224.0.0.1", source="10.0.0.1"))
        == []
    )


@pytest.mark.parametrize("size", [1400, 1401])
def test_too_large_a_packet_gets_the_icmp_message_that_scapy_would_build(size):
    big4 = bytes(IP(src="10.0.0.1", dst="10.0.0.2", flags="DF") / (b"x" * size))
    big6 = bytes(IPv6(src="fd00::1", dst="fd00::2") / (b"x" * size))
    assert [too_big(big4, 1300), too_big(big6, 1300)] == [
        bytes(IP(src="10.0.0.2", dst="10.0.0.1", id=0) / ICMP(type=3, code=4, nexthopmtu=1300) / big4[:548]),
        bytes(IPv6(src="fd00::2", dst="fd00::1") / ICMPv6PacketTooBig(mtu=1300) / big6[:1232]),
    ]


def test_a_peer_may_send_only_from_its_own_addresses():
    sender, own, other = connection(0), connection(1), connection(1, vci=2)
    dispatcher = Dispatcher({own: [ip_network("10.1.0.0/16")], other: [ip_network("10.1.0.9")]}, {})
    delivery = Delivery(dispatcher.connections, dispatcher.routes)
    packets = [ip_packet("10.0.0.1", source=source) for source in ("10.1.2.3", "10.1.0.9", "10.2.0.1")] + [
        b"junk"
    ]
    assert [delivery.receive(sender.send(packet), 0).packet for packet in packets] == [
        packets[0],
        None,
        None,
        None,
    ]
    assert own.drops == {"bad_source": 3}


@given(st.data(), st.sampled_from([32, 128]))
def test_any_prefix_length_matches_as_the_standard_library_says(data, bits):
    kind = IPv4Network if bits == 32 else IPv6Network
    base = data.draw(st.integers(0, 2**bits - 1)) >> 1  # and so never multicast
    near = st.integers(0, bits - 2).map(lambda bit: base ^ 1 << bit)
    networks = data.draw(st.sets(st.builds(lambda *one: kind(one, False), near, st.integers(0, bits))))
    networks, address = sorted(networks), kind(data.draw(near)).network_address
    dispatcher = Dispatcher({connection(0, vci=vci): [one] for vci, one in enumerate(networks)}, {})
    matches = sorted((-one.prefixlen, vci) for vci, one in enumerate(networks) if address in one)
    assert vcis(dispatcher, ip_packet(str(address))) == [vci for _, vci in matches[:1]]
