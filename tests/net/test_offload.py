"""Segmentation and coalescing, over a socket pair that stands in for the TUN device."""

import select
import socket

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6

from ssicd.native.packet import read_tun, write_tun


def segments(version, sizes):
    sequence, packets = 2**32 - 1500, []
    for index, size in enumerate(sizes):
        network = (
            IP(src="10.0.0.1", dst="10.0.0.2", flags="DF", id=index)
            if version == 4
            else IPv6(src="fd00::1", dst="fd00::2")
        )
        tcp = TCP(
            seq=sequence % 2**32,
            flags="PA" if index == len(sizes) - 1 else "A",
            options=[("Timestamp", (1, 2))],
        )
        packets.append(bytes(network / tcp / (bytes([index]) * size)))
        sequence += size
    return packets


def there_and_back(packets):
    """What comes of the packets, and in how many writes."""
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
    with ours, theirs:
        assert write_tun(ours.fileno(), packets) == 0
        writes = []
        while select.select([theirs], [], [], 0)[0]:
            writes.append(theirs.recv(1 << 17))
        for write in writes:
            ours.send(write)
        return read_tun(theirs.fileno()), len(writes)


@pytest.mark.parametrize("version", [4, 6])
def test_segments_travel_as_one_and_come_back_bit_for_bit(version):
    packets = segments(version, [1001, 1001, 1001, 77])
    assert there_and_back(packets) == (packets, 1)
    assert there_and_back(packets[:1] + packets[2:]) == (packets[:1] + packets[2:], 2)


@pytest.mark.parametrize("version", [4, 6])
def test_no_damaged_packet_is_changed_or_given_a_good_checksum(version):
    first, second = segments(version, [40, 40])
    for at in range(len(second)):
        packets = [first, second[:at] + bytes([second[at] ^ 0x10]) + second[at + 1 :], second[:at]]
        assert there_and_back(packets)[0] == packets
