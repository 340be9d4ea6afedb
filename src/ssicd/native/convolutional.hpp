// Decoders of the rate-1/2 mother code. `llrs` holds two values a step, 0 where punctured.
#pragma once

#include <span>

#include "llr.hpp"

namespace ssicd {

/// The most likely input that starts and ends in state 0, packed first bit lowest into
/// (steps + 7) / 8 bytes. The LLRs must be within kLlrMax.
void viterbi(std::span<const Llr> llrs, uint8_t* packed);

/// Max-log BCJR from state 0 to any state: for each input bit, its posterior LLR less its prior.
/// `prior` is empty or has a value a step. Both inputs may use the whole range of their type.
void bcjr(std::span<const Llr> llrs, std::span<const Llr> prior, Llr* extrinsic);

}  // namespace ssicd
