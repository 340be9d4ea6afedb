from hypothesis import given
from hypothesis import strategies as st

from ssicd.native.packet import Session, Window

SIZE = Session.WINDOW
STEPS = st.one_of(
    st.integers(-5, 5), st.sampled_from([SIZE, -SIZE]).flatmap(lambda n: st.integers(n - 3, n + 3))
)


@given(st.integers(0, 3 * SIZE), st.lists(st.one_of(STEPS, st.integers(-2 * SIZE, 2 * SIZE)), max_size=60))
def test_it_is_a_set_that_forgets_only_the_far_past(floor, steps):
    window, seen, sequence = Window(floor + 1, SIZE), set(), floor
    for step in steps:
        sequence = max(sequence + step, 0)
        fresh = sequence not in seen and sequence > max(floor, max(seen, default=floor) - SIZE)
        assert (window.refusal(sequence) is None) == fresh
        if fresh:
            window.mark(sequence)
            seen.add(sequence)


def test_the_only_good_copy_may_come_very_late():
    window = Window(0, SIZE)
    for sequence in range(1, SIZE):
        window.mark(sequence)
    assert (window.refusal(0), window.refusal(1)) == (None, "duplicate")
    window.mark(SIZE)
    assert window.refusal(0) == "too_late"
