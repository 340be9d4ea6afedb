// Viterbi decoding without decision bits.
//
// A 16-bit metric is a 10-bit path metric above a 6-bit tag. Each block of six steps starts with
// every state tagged with its own name; the tags ride along with the survivors, and at the end
// name where each one came from. The traceback then takes one look-up for six bits.
//
// Range: any state is six steps from any other, so metrics lie within 12 * 31 of each other. The
// best never falls, and rises by at most 6 * 31 in a block. Starting each block with state 0 at
// -80 therefore keeps every candidate between -483 and 478.
#include "convolutional.hpp"
#include "trellis.hpp"

namespace ssicd {
namespace {

using namespace trellis;

constexpr int16_t kTag = kStates - 1;
constexpr int16_t kHalfUnit = kStates / 2;  // a coded bit adds or subtracts half its LLR
constexpr int16_t kStartPenalty = 12 * kLlrMax * kStates;
constexpr int16_t kBias = 80 * kStates;
constexpr int kTileSteps = 64 * kMemory;  // branch metrics are tabulated this far ahead

/// The tags of one block: the lower half of the states in the low bytes, the upper in the high.
using Origins = std::array<Shorts, kVectors / 2>;

/// A tag is the place of its state in an Origins, so that the traceback only chases pointers.
SSICD_INLINE Shorts tags(int vector) {
    return (state_numbers(vector) << 1 | state_numbers(vector) >> 5) & kTag;
}
int state_of(int tag) { return (tag >> 1 | tag << 5) & kTag; }

/// Half-units that the block's LLRs leave in every metric, where they would disturb the tags.
SSICD_INLINE int16_t odd_half(const Branches* branches, int steps) {
    int16_t sum = 0;
    for (int step = 0; step < steps; ++step) sum ^= branches[step][0];
    return sum & kHalfUnit;
}

SSICD_INLINE void run_block(Metrics& metrics, const Branches* branches, int steps, Origins& origins) {
    const int16_t offset = kBias + odd_half(branches, steps);
    unroll<kVectors>([&](auto v) SSICD_LAMBDA { metrics[v] += tags(v) - offset; });
    unroll<kMemory>([&](auto phase) SSICD_LAMBDA {
        if (phase < steps) step<phase>(metrics, branches[phase]);
    });
    unroll<kVectors / 2>([&](auto v) SSICD_LAMBDA {
        origins[v] = (metrics[v] & kTag) | (metrics[v + kVectors / 2] & kTag) << 8;
    });
    unroll<kVectors>([&](auto v) SSICD_LAMBDA { metrics[v] &= int16_t(~kTag); });
    normalise(metrics);
}

}  // namespace

void viterbi(std::span<const Llr> llrs, uint8_t* packed, unsigned before) {
    const int steps = llrs.size() / 2, blocks = (steps + kMemory - 1) / kMemory;
    thread_local std::vector<Origins> history;
    Origins* origins = scratch(history, blocks);

    Metrics metrics = start(kStartPenalty, before);
    for (Shorts& some : metrics) some += int16_t(2 * kBias);  // room below for the penalised states
    for (int first = 0; first < steps; first += kTileSteps) {
        const int count = std::min(kTileSteps, steps - first);
        Branches table[kTileSteps];
        tabulate<kHalfUnit>(&llrs[2 * first], count, table);
        int done = 0;
        for (; done + kMemory <= count; done += kMemory)
            run_block(metrics, table + done, kMemory, *origins++);
        if (done < count) run_block(metrics, table + done, count - done, *origins++);
    }

    // Four blocks make three bytes. State 0 at the end makes the bits past it zero.
    const int bytes = (steps + 7) / 8;
    uint32_t bits = 0;
    for (int block = blocks - 1, tag = 0; block >= 0; --block) {
        bits = bits << kMemory | state_of(tag);
        tag = reinterpret_cast<const uint8_t*>(--origins)[tag];
        if (block % 4 != 0) continue;
        for (int byte = 0, at = block / 4 * 3; byte < 3 && at + byte < bytes; ++byte)
            packed[at + byte] = bits >> 8 * byte;
    }
}

}  // namespace ssicd
