// The soft bit of ssicd.fec.llr: log P(0)/P(1) in steps of half a nat, saturating at 31.
#pragma once

#include "simd.hpp"

namespace ssicd {

using Llr = int8_t;
constexpr int kLlrMax = 31;
constexpr int kLlrStepsPerNat = 2;

/// The signs of eight LLRs, first lowest.
SSICD_INLINE unsigned signs(const Llr* llrs) {
    return (load<uint64_t>(llrs) & 0x8080808080808080) * 0x0002040810204081 >> 56;
}

}  // namespace ssicd
