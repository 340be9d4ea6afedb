#include "crc_search.hpp"

#include <algorithm>
#include <bit>

namespace ssicd {
namespace {

constexpr size_t kMaxFree = 14;

/// What flipping a bit does to the CRC, by the number of bits after it.
const std::vector<uint32_t>& syndromes() {
    static const auto table = [] {
        std::vector<uint32_t> values(kMaxCrcBits);
        for (uint32_t state = 1; uint32_t& value : values)
            value = state = state >> 1 ^ (state & 1) * 0xEDB88320;
        return values;
    }();
    return table;
}

struct Combination {
    uint32_t syndrome = 0;
    uint64_t pattern = 0;
};

}  // namespace

std::vector<std::pair<int, uint64_t>> cheapest_flips(uint32_t syndrome, std::span<const int> after,
                                                     std::span<const int> costs, size_t most) {
    Combination basis[33];  // by the width of the syndrome
    auto reduce = [&](Combination sum) {
        for (Combination step; (step = basis[std::bit_width(sum.syndrome)]).syndrome;)
            sum.syndrome ^= step.syndrome, sum.pattern ^= step.pattern;
        return sum;
    };
    std::vector<uint64_t> harmless;
    for (size_t i = 0; i < after.size(); ++i) {
        const Combination reduced = reduce({syndromes()[after[i]], uint64_t{1} << i});
        if (reduced.syndrome) basis[std::bit_width(reduced.syndrome)] = reduced;
        else if (harmless.size() < kMaxFree) harmless.push_back(reduced.pattern);
    }
    auto [unexplained, pattern] = reduce({syndrome, 0});
    if (unexplained) return {};

    constexpr int kNibbles = (kMaxDoubtful + 3) / 4;
    int nibble_costs[kNibbles][16]{};
    for (size_t i = 0; i < costs.size(); ++i)
        for (int value = 0; value < 16; ++value)
            nibble_costs[i / 4][value] += costs[i] * (value >> i % 4 & 1);
    std::vector<std::pair<int, uint64_t>> found(size_t{1} << harmless.size());
    for (size_t step = 0; step < found.size(); ++step) {
        if (step) pattern ^= harmless[std::countr_zero(step)];  // a Gray code visits every sum
        int cost = 0;
        for (int nibble = 0; nibble < kNibbles; ++nibble)
            cost += nibble_costs[nibble][pattern >> 4 * nibble & 15];
        found[step] = {cost, pattern};
    }
    most = std::min(most, found.size());
    std::partial_sort(found.begin(), found.begin() + most, found.end());
    found.resize(most);
    return found;
}

}  // namespace ssicd
