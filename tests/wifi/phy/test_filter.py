import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from ssicd import native
from ssicd.channel.signals import noise

BLOCK, BLOCKS, TAPS = 80, 7, 21


def rows_and_design(rng, antennas):
    rows = noise(antennas * (BLOCK * BLOCKS + TAPS - 1), 0, rng)
    return rows, np.hstack([sliding_window_view(row, TAPS) for row in rows.reshape(antennas, -1)])


def filtered(sent, taps):
    heard = np.empty(BLOCK * BLOCKS, np.complex64)
    sent.filter(taps, heard)
    return heard


def equations(sent, heard, blocks, count):
    normal, matched = np.empty((count, count), np.complex64), np.empty(count, np.complex64)
    sent.fit(heard, blocks, normal.reshape(-1), matched)
    return np.column_stack([normal, matched])


@pytest.mark.parametrize("antennas", [1, 2])
def test_the_filter_equals_a_product_of_matrices(kernels, rng, antennas):
    (rows, design), taps = rows_and_design(rng, antennas), noise(antennas * TAPS, 0, rng)
    heard = filtered(kernels.Sent(rows, antennas, TAPS), taps)
    assert np.allclose(heard, design @ taps, atol=1e-4)
    assert np.array_equal(heard, filtered(native.Sent(rows, antennas, TAPS), taps))


@pytest.mark.parametrize("antennas", [1, 2])
def test_the_fit_weighs_the_chosen_blocks_alone(kernels, rng, antennas):
    (rows, design), heard = rows_and_design(rng, antennas), noise(BLOCK * BLOCKS, 0, rng)
    blocks, weights = [(6, 0.5), (0, 2.0), (3, 1.0)], np.repeat([2, 0, 0, 1, 0, 0, 0.5], BLOCK)
    found = equations(kernels.Sent(rows, antennas, TAPS), heard, blocks, antennas * TAPS)
    assert np.allclose(found, (design.conj().T * weights) @ np.column_stack([design, heard]), atol=1e-3)
    assert np.array_equal(found, equations(native.Sent(rows, antennas, TAPS), heard, blocks, antennas * TAPS))


def test_sizes_that_do_not_fit_are_refused(rng):
    rows, _ = rows_and_design(rng, 1)
    for antennas, taps in [(0, TAPS), (1, 0), (4, TAPS), (2, TAPS), (1, TAPS + 1)]:
        with pytest.raises(ValueError, match=r"out of range|not whole blocks"):
            native.Sent(rows, antennas, taps)
    sent, heard = native.Sent(rows, 1, TAPS), rows[: BLOCK * BLOCKS]
    with pytest.raises(ValueError, match="wrong sizes"):
        filtered(sent, rows[: TAPS - 1])
    with pytest.raises(ValueError, match="wrong sizes"):
        equations(sent, heard[1:], [], TAPS)
    for block in (-1, BLOCKS):
        with pytest.raises(ValueError, match="no such block"):
            equations(sent, heard, [(block, 1.0)], TAPS)
