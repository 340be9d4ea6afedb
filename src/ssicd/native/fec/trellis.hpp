// The 64-state trellis of the 802.11 convolutional code (generators 133 and 171 octal).
//
// States never move. Bit p of a state's index holds the latest input whose time is p mod 6, so a
// step overwrites the oldest bit in place and joins the two states that differ in it. Both
// generators tap the newest and the oldest bit, which leaves one branch metric m for each state:
//
//     metric'[i] = max(metric[i] + m[i], metric[i ^ (1 << p)] - m[i])
//
// The same formula runs the trellis backwards. After every block of six steps, a state's index
// is the block's six input bits, first bit lowest.
#pragma once

#include "llr.hpp"
#include "simd.hpp"

namespace ssicd::trellis {

constexpr int kMemory = 6;
constexpr int kStates = 1 << kMemory;
constexpr int kVectors = kStates / kShortLanes;

using Metrics = std::array<Shorts, kVectors>;

/// The metrics of the outputs 00, 10, 01 and 11 for one step.
using Branches = std::array<int16_t, 4>;

/// The branch metrics of `steps` pairs of LLRs, times `Scale`.
template <int16_t Scale> void tabulate(const Llr* __restrict llrs, int steps, Branches* __restrict table) {
    int step = 0;
    for (; step + kShortLanes <= steps; step += kShortLanes) {
        const Shorts pairs = load<Shorts>(llrs + 2 * step);
        const Shorts a = (pairs << 8 >> 8) * Scale, b = (pairs >> 8) * Scale;
        const Shorts sum = a + b, difference = b - a;
        unroll<2>([&](auto half) SSICD_LAMBDA {
            const Shorts first = zip<half>(sum, difference), last = zip<half>(-difference, -sum);
            store(table + step + half * kShortLanes / 2, zip<0>(Ints(first), Ints(last)));
            store(table + step + half * kShortLanes / 2 + kShortLanes / 4, zip<1>(Ints(first), Ints(last)));
        });
    }
    for (; step < steps; ++step) {
        const int16_t a = llrs[2 * step] * Scale, b = llrs[2 * step + 1] * Scale;
        table[step] = {int16_t(a + b), int16_t(b - a), int16_t(a - b), int16_t(-a - b)};
    }
}

/// The outputs, as an index into Branches, on the branch from `state` to itself.
constexpr int outputs(int phase, int state) {
    auto delayed = [&](int delay) { return state >> (phase + kMemory - delay) % kMemory & 1; };
    return (delayed(2) ^ delayed(3) ^ delayed(5)) | (delayed(1) ^ delayed(2) ^ delayed(3)) << 1;
}

/// Each group of four lanes holds a copy of the Branches, so the look-up stays within it.
template <int Phase, int Flip> constexpr int branch_lane(int lane) {
    return (lane & ~3) | (outputs(Phase, lane) ^ Flip);
}

template <int Phase> SSICD_INLINE void step(Metrics& metrics, const Branches& branches) {
    constexpr int bit = 1 << Phase;
    const Shorts table = Shorts(splat<Longs>(std::bit_cast<int64_t>(branches)));
    const Metrics old = metrics;
    unroll<kVectors>([&](auto v) SSICD_LAMBDA {
        // Flipping both outputs negates a metric, so two look-ups serve all vectors.
        constexpr int flip = outputs(Phase, v * kShortLanes);
        constexpr bool negated = flip & 2;
        const Shorts m = shuffle<branch_lane<Phase, negated ? flip ^ 3 : flip>>(table, table);
        Shorts other;
        if constexpr (bit < kShortLanes) other = swap_lanes<bit>(old[v]);
        else other = old[v ^ (bit / kShortLanes)];
        metrics[v] = negated ? max(old[v] - m, other + m) : max(old[v] + m, other - m);
    });
}

SSICD_INLINE Shorts state_numbers(int vector) {
    return lane_numbers<Shorts>() + int16_t(vector * kShortLanes);
}

/// Every state but the one in which the encoder starts is `penalty` behind.
SSICD_INLINE Metrics start(int16_t penalty, unsigned state = 0) {
    Metrics metrics;
    metrics.fill(splat<Shorts>(-penalty));
    metrics[state / kShortLanes][state % kShortLanes] = 0;
    return metrics;
}

constexpr int first_lane(int) { return 0; }

/// Keeps the metrics in range by making them relative to state 0.
SSICD_INLINE void normalise(Metrics& metrics) {
    const Shorts reference = shuffle<first_lane>(metrics[0], metrics[0]);
    unroll<kVectors>([&](auto v) SSICD_LAMBDA { metrics[v] -= reference; });
}

}  // namespace ssicd::trellis
