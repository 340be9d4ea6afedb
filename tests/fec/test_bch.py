import numpy as np

from ssicd.fec import bch, llr


def test_codewords_have_the_thirty_roots_of_a_bch_code():
    powers = [1]
    for _ in range(62):
        doubled = powers[-1] << 1
        powers.append(doubled ^ 0b1000011 if doubled & 64 else doubled)
    for root in range(1, 31):
        values = np.array(powers)[np.arange(63) * root % 63] * bch.CODEWORDS
        assert not np.bitwise_xor.reduce(values, axis=1).any()


def test_it_is_systematic_with_distance_31():
    assert [llr.pack(word[:7])[0] for word in bch.CODEWORDS] == list(range(128))
    assert bch.CODEWORDS[1:].sum(axis=1).min() == 31


def test_any_fifteen_errors_are_corrected(rng):
    errors = rng.permuted(np.tile(np.arange(63) < 15, (128, 1)), axis=1)
    assert list(map(bch.decode, llr.from_bits(bch.CODEWORDS ^ errors))) == list(range(128))


def test_thirty_weak_errors_are_outvoted(rng):
    errors = rng.permuted(np.tile(np.arange(63) < 30, (128, 1)), axis=1)
    llrs = np.where(errors, -1, 31) * (1 - 2 * bch.CODEWORDS.astype(int))
    assert list(map(bch.decode, llrs.astype(np.int8))) == list(range(128))
