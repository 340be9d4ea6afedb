// The 802.11 scrambler, for hard bytes and for soft bits. Seeds are as in ssicd.fec.scrambler.
#pragma once

#include "llr.hpp"

namespace ssicd {

constexpr int kScramblerPeriod = 127;
constexpr int kSeeds = 128;  // with 0, which stands for no scrambling

/// The seed whose sequence starts with the low seven bits.
int seed_of(unsigned first_bits);

void scramble(std::span<uint8_t> bytes, int seed);

/// Twice the log-likelihood of each seed in LLR steps, up to a constant, from the LLRs of
/// scrambled zeros that begin at bit `start`.
std::array<int32_t, kSeeds> seed_scores(std::span<const Llr> zeros, int start);

/// Of the seeds from 1 on; the lowest of equals.
int likeliest_seed(const std::array<int32_t, kSeeds>& scores);

/// What is known of a frame's scrambler sequence.
class Mask {
  public:
    /// This seed for certain.
    explicit Mask(int seed);

    /// Every seed from 1 on, weighted by its probability.
    explicit Mask(const std::array<int32_t, kSeeds>& scores);

    /// LLRs of the bits themselves, from those of the scrambled bits that begin at bit `start`.
    void apply(std::span<const Llr> scrambled, int start, Llr* plain) const;

    int seed;  // the likeliest

  private:
    std::array<int16_t, 2 * kScramblerPeriod> llrs_;  // of two periods, in sixteenths of an LLR step
    bool sure_ = true;
};

}  // namespace ssicd
