from hypothesis import given
from hypothesis import strategies as st

from ssicd.native.packet import Reorderer


def test_order_is_restored_and_control_frames_fill_their_places():
    line = Reorderer(1)
    arrivals = [(5, b"5"), (8, b"8"), (7, None), (6, b"6")]
    assert [line.add(*one, now=0) for one in arrivals] == [[b"5"], [], [], [b"6", b"8"]]
    assert line.deadline() is None


@given(st.permutations(range(30)), st.integers(1, 30))
def test_every_packet_comes_once_and_none_waits_too_long(order, count):
    line, out = Reorderer(2.5), []
    for now, sequence in enumerate(order[:count]):
        out += line.add(sequence, bytes([sequence]), now)
        assert {bytes([old]) for old in order[: max(now - 2, 0)]} <= set(out)
    assert sorted(out + line.release(1e9)) == sorted(bytes([one]) for one in order[:count])


def test_a_gap_holds_a_bounded_number_and_a_new_run_releases_them():
    line = Reorderer(1)
    out = [packet for n in [0, *range(2, Reorderer.MAX_HELD + 3)] for packet in line.add(n, b"x", 0)]
    assert len(out) == Reorderer.MAX_HELD + 2
    assert line.add(10**6, b"held", 0) + line.start_over() + line.add(3, b"new", 0) == [b"held", b"new"]
