import numpy as np
import pytest

from ssicd.fec import convolutional, llr, scrambler

# For each state and input: the next state, and the two outputs as +1 or -1.
REGISTERS = np.arange(64)[:, None] | np.array([0, 64])
NEXT = REGISTERS >> 1
SIGNS = np.array(
    [[[1 - 2 * (int(r & g).bit_count() & 1) for g in (0o133, 0o171)] for r in row] for row in REGISTERS]
)
IMPOSSIBLE = -(10**9)


def forward(llrs, prior):
    alphas = [np.where(np.arange(64) == 0, 0, IMPOSSIBLE)]
    gammas = [SIGNS @ pair + [known, -known] for pair, known in zip(llrs.reshape(-1, 2), prior, strict=True)]
    for gamma in gammas:
        alpha = np.full(64, 2 * IMPOSSIBLE)
        np.maximum.at(alpha, NEXT, alphas[-1][:, None] + gamma)
        alphas.append(alpha)
    return alphas, gammas


def slow_bcjr(llrs, prior):
    alphas, gammas = forward(llrs.astype(int), prior.astype(int))
    beta, posterior = np.zeros(64, int), []
    for alpha, gamma in zip(alphas[-2::-1], gammas[::-1], strict=True):
        best = (alpha[:, None] + gamma + beta[NEXT]).max(axis=0)
        posterior.append((best[0] - best[1]) // 2)
        beta = (gamma + beta[NEXT]).max(axis=1)
    return np.clip(np.array(posterior[::-1]) - prior, -31, 31)


def hard_inputs(rng, steps, top):
    yield rng.integers(-top, top + 1, 2 * steps).astype(np.int8)
    yield rng.choice([-top, top], 2 * steps).astype(np.int8)
    yield rng.integers(-1, 2, 2 * steps).astype(np.int8)
    yield np.zeros(2 * steps, np.int8)
    for _ in range(4):  # saturated codewords stretch the metrics furthest
        yield llr.from_bits(convolutional.encode(rng.integers(0, 2, steps, np.uint8)), top)


@pytest.mark.parametrize("steps", [7, 24, 29, 48, 383, 384, 391, 1001])
def test_viterbi_finds_a_best_terminated_path(kernels, rng, steps):
    for llrs in hard_inputs(rng, steps, 31):
        bits = llr.unpack(kernels.viterbi(llrs))
        assert not bits[steps - 6 :].any()
        metric = llr.flip(llrs, convolutional.encode(bits[:steps])).sum(dtype=int)
        assert metric == forward(llrs.astype(int), np.zeros(steps, int))[0][-1][0]
        assert kernels.viterbi(llrs) == convolutional.viterbi(llrs)


def test_viterbi_decodes_every_saturated_start(kernels):
    for start in range(1 << 12):
        bits = llr.unpack(start.to_bytes(3, "little"))
        assert kernels.viterbi(llr.from_bits(convolutional.encode(bits))) == llr.pack(bits)


@pytest.mark.parametrize("steps", [1, 11, 192, 193, 500])
def test_bcjr_equals_its_slow_twin(kernels, rng, steps):
    for top in (31, 127):
        for llrs in hard_inputs(rng, steps, top):
            for prior in (None, (rng.integers(-127, 128, steps) * (rng.random(steps) < 0.3)).astype(np.int8)):
                extrinsic = np.empty(steps, np.int8)
                kernels.bcjr(llrs, prior, extrinsic)
                assert np.array_equal(
                    extrinsic, slow_bcjr(llrs, np.zeros(steps, int) if prior is None else prior)
                )


def test_kernels_refuse_what_they_cannot_read():
    with pytest.raises(ValueError, match="out of range"):
        convolutional.viterbi(np.full(48, 32, np.int8))
    with pytest.raises(ValueError, match="two LLRs a step"):
        convolutional.viterbi(np.zeros(47, np.int8))
    with pytest.raises(ValueError, match="one prior a step"):
        convolutional.bcjr(np.zeros(48, np.int8), np.zeros(23, np.int8))
    for wrong in (np.zeros(48, np.int16), np.zeros(96, np.int8)[::2], np.zeros((24, 2), np.int8)):
        with pytest.raises(TypeError):
            convolutional.viterbi(wrong)


@pytest.mark.parametrize("seed", [0, 1, 77, 127])
def test_coded_bits_are_descrambled_and_their_seed_is_found_without_decoding(kernels, rng, seed):
    bits = rng.integers(0, 2, 700, np.uint8)
    clear = llr.from_bits(convolutional.encode(bits), 9)
    heard = llr.from_bits(convolutional.encode(bits ^ scrambler.sequence(seed, len(bits))), 9)
    plain, agreements = np.empty(800, np.int8), np.empty(1400, np.int8)
    kernels.descramble_coded(heard[600:], seed, 300, plain)
    assert not plain[:12].any() and np.array_equal(plain[12:], clear[612:])

    known = llr.from_bits(bits)
    known[100:200] = 0
    assert kernels.match_coded_head(heard, known, agreements) == seed
    assert set(agreements[:200]) == set(agreements[412:]) == {9} and not agreements[200:400].any()
    assert kernels.evidence(agreements[:200]) == pytest.approx(200 * np.log1p(0.96 * np.tanh(9 / 4)), 1e-4)


@pytest.mark.parametrize("rate", convolutional.PUNCTURING)
def test_decoding_only_around_errors_finds_as_likely_a_path_as_the_whole_trellis(rng, rate):
    successes = 0
    for _ in range(300):
        bits = np.concatenate(
            [rng.integers(2, size=rng.integers(10, 6000), dtype=np.uint8), np.zeros(6, np.uint8)]
        )
        coded = convolutional.encode(bits)
        sigma = np.full(len(coded), rng.uniform(0.5, 1) * (0.98 - 0.62 * float(rate)))
        sigma[rng.integers(len(coded)) :][: rng.integers(400)] *= 1.4
        nats = 2 * (1 - 2.0 * coded + sigma * rng.standard_normal(len(coded))) / sigma**2
        llrs = llr.from_nats(nats * np.resize(convolutional.PUNCTURING[rate], len(coded)))
        if convolutional.viterbi(llrs) == llr.pack(bits):
            successes += 1
            decoded = llr.unpack(convolutional.codeword_reader(rate).decode(llrs))[: len(bits)]
            assert llr.flip(llrs, convolutional.encode(decoded)).sum() == llr.flip(llrs, coded).sum()
    assert 150 < successes < 300
