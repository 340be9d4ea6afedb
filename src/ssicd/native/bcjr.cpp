// Max-log BCJR. A state at the end of a block is the block's six bits, so forward and backward
// metrics need to meet only there:
//
//     LLR(bit p) = max over states with bit p clear (alpha + beta) - the same with bit p set
#include "convolutional.hpp"
#include "trellis.hpp"

namespace ssicd {
namespace {

using namespace trellis;

constexpr int16_t kPenalty = 8000;  // more than a block of saturated inputs can make up

/// Metrics count half LLR steps, so a prior on a bit costs the states that have it set double.
SSICD_INLINE void add_prior(Metrics& metrics, const Llr* prior) {
    unroll<kMemory>([&](auto bit) SSICD_LAMBDA {
        const Shorts cost = splat<Shorts>(2 * prior[bit]);
        unroll<kVectors>([&](auto v) SSICD_LAMBDA {
            metrics[v] -= cost & ((state_numbers(v) & int16_t(1 << bit)) != 0);
        });
    });
}

/// The posteriors of kShortLanes blocks at once: transposed, each lane works on one block.
void marginalise(const Metrics* joint, int16_t* posterior) {
    Shorts best[kStates];
    for (int v = 0; v < kVectors; ++v) {
        for (int block = 0; block < kShortLanes; ++block) best[v * kShortLanes + block] = joint[block][v];
        transpose(best + v * kShortLanes);
    }
    for (int bit = kMemory - 1; bit >= 0; --bit) {
        const int half = 1 << bit;
        Shorts clear = best[0], set = best[half];
        for (int state = 0; state < half; ++state) {
            clear = max(clear, best[state]);
            set = max(set, best[state + half]);
            best[state] = max(best[state], best[state + half]);
        }
        const Shorts llrs = (clear - set) >> 1;
        for (int block = 0; block < kShortLanes; ++block) posterior[block * kMemory + bit] = llrs[block];
    }
}

}  // namespace

void bcjr(std::span<const Llr> llrs, std::span<const Llr> prior, Llr* extrinsic) {
    const int steps = llrs.size() / 2, blocks = (steps + kMemory - 1) / kMemory;
    const int padded = round_up(blocks, kShortLanes);
    thread_local std::vector<Branches> branches;
    thread_local std::vector<Metrics> meeting;
    thread_local std::vector<Llr> padded_prior;
    Branches* table = scratch(branches, blocks * kMemory);
    Metrics* joint = scratch(meeting, padded);
    tabulate<1>(llrs.data(), steps, table);
    std::fill(table + steps, table + blocks * kMemory, Branches{});
    std::fill(joint + blocks, joint + padded, Metrics{});
    padded_prior.assign(prior.begin(), prior.end());
    padded_prior.resize(blocks * kMemory);
    const Llr* known = padded_prior.data();

    Metrics alpha = start(kPenalty);
    for (int block = 0; block < blocks; ++block) {
        unroll<kMemory>([&](auto p) SSICD_LAMBDA { step<p>(alpha, table[block * kMemory + p]); });
        if (!prior.empty()) add_prior(alpha, known + block * kMemory);
        normalise(alpha);
        joint[block] = alpha;
    }
    Metrics beta{};
    for (int block = blocks - 1; block >= 0; --block) {
        unroll<kVectors>([&](auto v) SSICD_LAMBDA { joint[block][v] += beta[v]; });
        if (!prior.empty()) add_prior(beta, known + block * kMemory);
        unroll<kMemory>([&](auto back) SSICD_LAMBDA {
            constexpr int p = kMemory - 1 - back;
            step<p>(beta, table[block * kMemory + p]);
        });
        normalise(beta);
    }
    for (int block = 0; block < blocks; block += kShortLanes) {
        int16_t posterior[kShortLanes * kMemory];
        marginalise(joint + block, posterior);
        const int first = block * kMemory, count = std::min(kShortLanes * kMemory, steps - first);
        for (int i = 0; i < count; ++i)
            extrinsic[first + i] = std::clamp<int16_t>(posterior[i] - known[first + i], -kLlrMax, kLlrMax);
    }
}

}  // namespace ssicd
