// Which of a frame's doubtful bits to flip so that its CRC-32 holds.
//
// The CRC is linear, so elimination stands in for trying all 2^n patterns: of n doubtful bits, 32
// follow from the others.
#pragma once

#include <cstdint>
#include <span>
#include <utility>
#include <vector>

namespace ssicd {

constexpr int kMaxDoubtful = 44;  // about 4,096 patterns to weigh
constexpr int kMaxCrcBits = 1 << 17;

/// Up to `most` patterns that explain the syndrome, cheapest first, each behind its cost. Bit i of a
/// pattern flips the bit that has after[i] bits after it, at the cost costs[i].
std::vector<std::pair<int, uint64_t>> cheapest_flips(uint32_t syndrome, std::span<const int> after,
                                                     std::span<const int> costs, size_t most);

}  // namespace ssicd
