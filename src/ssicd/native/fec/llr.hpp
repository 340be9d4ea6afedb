// The soft bit of ssicd.fec.llr: log P(0)/P(1) in steps of half a nat, saturating at 31.
#pragma once

#include "simd.hpp"

namespace ssicd {

using Llr = int8_t;
constexpr int kLlrMax = 31;
constexpr int kLlrStepsPerNat = 2;

/// The signs of sixteen LLRs, first lowest.
SSICD_INLINE unsigned signs(const Llr* llrs) {
#if defined(__SSE2__)
    return _mm_movemask_epi8(load<__m128i>(llrs));
#else
    auto eight = [](const Llr* at) {
        return (load<uint64_t>(at) & 0x8080808080808080) * 0x0002040810204081 >> 56;
    };
    return eight(llrs) | eight(llrs + 8) << 8;
#endif
}

}  // namespace ssicd
