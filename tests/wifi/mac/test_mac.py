import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssicd.fec.crc import append_crc
from ssicd.wifi.mac import ampdu, framing

A1, A2, A3, A4 = (bytes([2, 0, 0, 0, 0, number]) for number in range(1, 5))
BODY = framing.SNAP + b"\x88\xb5payload"


def mpdu(kind, flags, rest):
    return append_crc(bytes([kind, flags, 0, 0]) + A1 + A2 + A3 + bytes(2) + rest)


@pytest.mark.parametrize(
    ("kind", "flags", "between", "destination", "source"),
    [
        (0x08, 0x00, b"", A1, A2),
        (0x08, 0x01, b"", A3, A2),
        (0x08, 0x82, b"", A1, A3),
        (0x88, 0x08, bytes(2), A1, A2),
        (0x88, 0x80, bytes(6), A1, A2),
        (0x08, 0x03, A4, A3, A4),
        (0x88, 0x83, A4 + bytes(6), A3, A4),
    ],
)
def test_every_header_layout(kind, flags, between, destination, source):
    assert list(framing.msdus(mpdu(kind, flags, between + BODY))) == [
        (destination, source, 0x88B5, b"payload")
    ]
    assert 24 + len(between) in framing.BODY_OFFSETS


@pytest.mark.parametrize(("kind", "flags"), [(0x08, 0x40), (0x08, 0x04), (0x48, 0), (0x80, 0), (0xD4, 0)])
def test_encrypted_fragmented_and_other_frames_carry_nothing(kind, flags):
    assert list(framing.msdus(mpdu(kind, flags, BODY))) == []


def test_a_msdu():
    subframe = A3 + A4 + len(BODY).to_bytes(2, "big") + BODY
    frame = mpdu(0x88, 0, b"\x80\x00" + subframe + bytes(3) + subframe)
    assert list(framing.msdus(frame)) == [(A3, A4, 0x88B5, b"payload")] * 2


def test_the_null_delimiter_is_the_well_known_one():
    assert ampdu.join([b""]).hex() == "0000144e"


def test_a_subframe_behind_a_damaged_delimiter_is_still_found():
    psdu = bytearray(ampdu.join([bytes(30), bytes(41), b"", bytes(20)]))
    assert list(ampdu.split(bytes(psdu))) == [(4, 34), (40, 81), (92, 112)]
    psdu[36] ^= 0x10
    assert list(ampdu.split(bytes(psdu))) == [(4, 34), (40, 84), (92, 112)]


@given(
    st.sampled_from([b"", b"\x08", b"\x88\x83", b"\x88\x00" + bytes(22) + b"\x80"]), st.binary(max_size=200)
)
def test_any_bytes_parse_to_parts_of_themselves(start, rest):
    assert all(msdu.payload in start + rest for msdu in framing.msdus(start + rest))
    assert all(0 < first < end <= len(rest) for first, end in ampdu.split(rest))


A5, A6 = (bytes([2, 0, 0, 0, 0, number]) for number in (5, 6))


@pytest.mark.parametrize(
    ("flags", "between", "destination", "source"),
    [
        (0x03, A4 + b"\0\1" + b"\0\x1f1234", A3, A4),
        (0x03, A4 + b"\0\1" + b"\2\x1f1234" + A5 + A6, A5, A6),
        (0x83, A4 + b"\0\1" + bytes(4) + b"\0\x1f1234", A3, A4),
        (0x02, b"\0\1" + b"\1\x1f1234" + A4, A1, A4),
        (0x02, b"\0\1", A1, A3),  # an access point's frame, in which that bit means something else
    ],
)
def test_802_11s(flags, between, destination, source):
    frame = mpdu(0x88, flags, between + BODY)
    assert framing.msdus(frame) == [(destination, source, 0x88B5, b"payload")]
    assert framing.header_length(frame) == 24 + len(between) and 24 + len(between) in framing.BODY_OFFSETS
