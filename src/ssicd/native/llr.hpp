// The soft bit of ssicd.fec.llr: log P(0)/P(1) in steps of half a nat, saturating at 31.
#pragma once

#include <cstdint>

namespace ssicd {

using Llr = int8_t;
constexpr int kLlrMax = 31;
constexpr int kLlrStepsPerNat = 2;

}  // namespace ssicd
