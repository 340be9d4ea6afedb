// Decoders of the rate-1/2 mother code. `llrs` holds two values a step, 0 where punctured.
#pragma once

#include <array>
#include <optional>
#include <span>
#include <vector>

#include "llr.hpp"

namespace ssicd {

constexpr int kCodeMemory = 6;

/// The most likely input that ends in state 0, packed first bit lowest into (steps + 7) / 8 bytes. The LLRs
/// must be within kLlrMax. `before` is the six inputs that precede it, likewise packed.
void viterbi(std::span<const Llr> llrs, uint8_t* packed, unsigned before = 0);

/// Decodes at a tenth of the cost of viterbi() where the hard decisions hold no error, and calls that only
/// for the stretches around those that do.
class CodewordReader {
  public:
    /// `sent`: 1 or 0 for each bit of a period of the puncturing pattern.
    explicit CodewordReader(const std::vector<int>& sent);

    void decode(std::span<const Llr> llrs, uint8_t* packed) const;

  private:
    /// Goes on from a step that is a multiple of 16. Returns the step near which an error shows, if any does.
    std::optional<int> read(std::span<const Llr> llrs, uint8_t* packed, int from) const;

    struct Table {
        std::array<uint32_t, 64> by_state;
        std::array<std::array<uint32_t, 256>, 4> by_decisions;
    };
    std::vector<Table> tables_;  // one for each sixteen steps, until the puncturing pattern repeats
};

/// Max-log BCJR from state 0 to any state: for each input bit, its posterior LLR less its prior.
/// `prior` is empty or has a value a step. Both inputs may use the whole range of their type.
void bcjr(std::span<const Llr> llrs, std::span<const Llr> prior, Llr* extrinsic);

/// The LLRs of the coded bits, two for each of these LLRs of input bits: each is as sure as the least sure
/// of the inputs that it sums.
void encode_soft(std::span<const Llr> inputs, Llr* coded);

}  // namespace ssicd
