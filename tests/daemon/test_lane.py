"""The express lane alone, with datagram sockets in place of the TUN device and the links."""

import select
import socket
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import connection, ip_packet

from ssicd import native
from ssicd.vc.frame import Kind

PEER, STRANGER = "192.168.10.2", "192.168.10.3"
VIRTIO = bytes(10)
OWN_MAC, PEER_MAC = b"\2own..", b"\2peer."


class Rig:
    def __init__(self):
        self.tun, self.programs = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.link, self.air = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.epoll = select.epoll()
        for end in (self.tun, self.link):
            self.epoll.register(end, select.EPOLLIN)
        self.own, self.far = connection(0), connection(1)
        self.own.receive(self.far.send(b"", Kind.HELLO), 0)
        self.lane = native.Lane(self.tun.fileno())
        self.lane.reset(1000)
        paths = [(self.link.fileno(), PEER_MAC + OWN_MAC + b"\x88\xb5", b"", False), (-1, b"", b"", False)]
        self.lane.serve(self.own.inbound_flow, self.own.session, paths)
        self.lane.learn(socket.inet_aton(PEER), self.own.inbound_flow)

    def run(self):
        _, packets, links, _ = self.lane.run(self.epoll.fileno(), time.monotonic())
        return packets, [frame for _, arrivals, _ in links for _, frame in arrivals]

    def hear(self, *frames, source=PEER_MAC):
        """What is delivered, and what is handed back."""
        for frame in frames:
            self.air.send(OWN_MAC + source + b"\x88\xb5" + frame)
        back = self.run()[1]
        return [packet[len(VIRTIO) :] for packet in drain(self.programs)], back


def drain(link):
    return list(iter(lambda: link.recv(1 << 14) if select.select([link], [], [], 0)[0] else None, None))


def from_peer(payload, source=PEER):
    return ip_packet("192.168.10.1", payload, source)


def test_it_sends_what_it_knows_and_hands_back_the_rest_in_order():
    rig = Rig()
    packets = [ip_packet(PEER, b"one"), ip_packet(STRANGER), ip_packet(PEER, b"two")]
    for packet in packets:
        rig.programs.send(VIRTIO + packet)
    assert rig.run()[0] == packets[1:]
    assert [rig.far.receive(frame[14:], 0) for frame in drain(rig.air)] == packets[:1]
    assert rig.far.receive(rig.own.send(b"numbered on"), 0) == b"numbered on"
    ((_, counts),) = rig.lane.take_counts(True)
    assert [(path.offered, path.failures) for path in counts] == [(1, {}), (1, {0: 1})]
    rig.programs.send(VIRTIO + (large := ip_packet(PEER, bytes(1000))))
    assert rig.run()[0] == [large] and not rig.lane.take_counts(True)


def test_it_delivers_once_and_shares_the_window():
    rig = Rig()
    first, second = (rig.far.send(from_peer(payload)) for payload in (b"one", b"two"))
    assert rig.own.receive(second, 0)
    assert rig.hear(first, first, second) == ([from_peer(b"one")], [])
    assert rig.own.receive(first, 0) is None
    counts = rig.lane.take_counts(True)[0][1][0]
    assert (counts.whole, counts.fresh) == (3, 1)


@pytest.mark.parametrize("oddity", ["control", "source", "run", "mac"])
def test_nothing_overtakes_a_frame_that_it_hands_back(oddity):
    rig = Rig()
    sender = connection(1, clock_ms=9) if oddity == "run" else rig.far
    odd = sender.send(from_peer(b"odd", STRANGER if oddity == "source" else PEER), oddity == "control")
    frames = [odd, rig.far.send(from_peer(b"plain"))]
    assert rig.hear(*frames, source=b"\2other" if oddity == "mac" else PEER_MAC) == ([], frames)
    assert rig.own.receive(frames[1], 0) == from_peer(b"plain")


@given(st.integers(0, 200), st.binary(max_size=200), st.integers(0, 200))
def test_no_edit_of_a_frame_gives_another_packet(start, inserted, length):
    rig = Rig()
    frame = rig.far.send(packet := from_peer(b"payload"))
    edited = frame[:start] + inserted + frame[start + length :]
    assert rig.hear(edited) in [([packet], []), ([], [edited])]
