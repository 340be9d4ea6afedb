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
    if ((load<uint32_t>(prior) | load<uint16_t>(prior + 4)) == 0) return;
    unroll<kMemory>([&](auto bit) SSICD_LAMBDA {
        const Shorts cost = splat<Shorts>(2 * prior[bit]);
        unroll<kVectors>(
            [&](auto v) SSICD_LAMBDA { metrics[v] -= cost & ((state_numbers(v) & int16_t(1 << bit)) != 0); });
    });
}

/// The posteriors of kShortLanes blocks at once. `best` comes as [vector][block], alpha plus beta;
/// transposed, it is by state, and each lane works on one block.
void marginalise(Shorts* best, int16_t* posterior) {
    Shorts by_bit[kMemory];
    for (int v = 0; v < kVectors; ++v) transpose(best + v * kShortLanes);
    for (int bit = kMemory - 1; bit >= 0; --bit) {
        const int half = 1 << bit;
        Shorts clear = best[0], set = best[half];
        for (int state = 0; state < half; ++state) {
            clear = max(clear, best[state]);
            set = max(set, best[state + half]);
            best[state] = max(best[state], best[state + half]);
        }
        by_bit[bit] = (clear - set) >> 1;
    }
    // Pairs of bits go out as one word, to half as many places.
    for (int bit = 0; bit < kMemory; bit += 2) {
        int32_t pairs[kShortLanes];
        store(pairs, zip<0>(by_bit[bit], by_bit[bit + 1]));
        store(pairs + kLanes, zip<1>(by_bit[bit], by_bit[bit + 1]));
        for (int block = 0; block < kShortLanes; ++block)
            store(posterior + block * kMemory + bit, pairs[block]);
    }
}

/// The inputs for as many blocks as marginalise() takes, padded with steps that say nothing.
struct Tile {
    static constexpr int kSteps = kShortLanes * kMemory;

    Tile(std::span<const Llr> llrs, std::span<const Llr> priors, int first)
        : steps(std::min<int>(kSteps, llrs.size() / 2 - first)), blocks((steps + kMemory - 1) / kMemory) {
        tabulate<1>(&llrs[2 * first], steps, branches);
        std::fill(branches + steps, branches + blocks * kMemory, Branches{});
        if (!priors.empty()) std::copy_n(&priors[first], steps, prior);
    }

    const int steps, blocks;
    Branches branches[kSteps];
    Llr prior[kSteps]{};
};

}  // namespace

void bcjr(std::span<const Llr> llrs, std::span<const Llr> prior, Llr* extrinsic) {
    const int tiles = (llrs.size() / 2 + Tile::kSteps - 1) / Tile::kSteps;
    thread_local std::vector<Metrics> buffer;
    Metrics* alphas = scratch(buffer, tiles * kShortLanes);

    Metrics alpha = start(kPenalty);
    for (int index = 0; index < tiles; ++index) {
        const Tile tile(llrs, prior, index * Tile::kSteps);
        for (int block = 0; block < tile.blocks; ++block) {
            unroll<kMemory>([&](auto p) SSICD_LAMBDA { step<p>(alpha, tile.branches[block * kMemory + p]); });
            add_prior(alpha, tile.prior + block * kMemory);
            normalise(alpha);
            unroll<kVectors>([&](auto v) SSICD_LAMBDA { alphas[index * kShortLanes + block][v] = alpha[v]; });
        }
    }
    Metrics beta{};
    for (int index = tiles - 1; index >= 0; --index) {
        const Tile tile(llrs, prior, index * Tile::kSteps);
        Shorts joint[kStates];
        if (tile.blocks < kShortLanes) std::fill_n(joint, kStates, Shorts{});
        for (int block = tile.blocks - 1; block >= 0; --block) {
            unroll<kVectors>([&](auto v) SSICD_LAMBDA {
                joint[v * kShortLanes + block] = alphas[index * kShortLanes + block][v] + beta[v];
            });
            add_prior(beta, tile.prior + block * kMemory);
            unroll<kMemory>([&](auto back) SSICD_LAMBDA {
                constexpr int p = kMemory - 1 - back;
                step<p>(beta, tile.branches[block * kMemory + p]);
            });
            normalise(beta);
        }
        int16_t posterior[Tile::kSteps];
        marginalise(joint, posterior);
        Llr* __restrict out = extrinsic + index * Tile::kSteps;
        for (int i = 0, count = tile.steps; i < count; ++i)
            out[i] = std::clamp<int16_t>(posterior[i] - tile.prior[i], -kLlrMax, kLlrMax);
    }
}

}  // namespace ssicd
