#include "scrambler.hpp"

namespace ssicd {
namespace {

constexpr int kPeriod = kScramblerPeriod;
constexpr int16_t kFine = 16;                     // a Mask's units in an LLR step
constexpr int16_t kSure = (kLlrMax + 4) * kFine;  // a mask this sure changes no LLR

struct Tables {
    uint8_t bits[kSeeds][kPeriod]{};
    int8_t signs[kPeriod][kSeeds]{};  // the transpose, as +1 and -1
    uint8_t bytes[kSeeds][kPeriod]{};
    uint8_t seed_by_first_bits[kSeeds]{};

    Tables() {
        for (int seed = 0; seed < kSeeds; ++seed) {
            for (int at = 0, state = seed; at < 8 * kPeriod; ++at) {
                const int bit = (state >> 6 ^ state >> 3) & 1;
                state = (state << 1 | bit) & 0x7f;
                bits[seed][at % kPeriod] = bit;
                signs[at % kPeriod][seed] = 1 - 2 * bit;
                bytes[seed][at / 8] |= bit << at % 8;
            }
            seed_by_first_bits[bytes[seed][0] & 0x7f] = seed;
        }
    }
};
const Tables kTables;

/// log(1 + exp(-x)) to 0.03, in a Mask's units: three tangents and zero.
SSICD_INLINE Shorts softening(Shorts x) {
    return max(max(22 - (x * 7 >> 4), 15 - (x * 3 >> 4)), max(6 - (x * 3 >> 6), Shorts{}));
}

}  // namespace

int seed_of(unsigned first_bits) { return kTables.seed_by_first_bits[first_bits & 0x7f]; }

void scramble(std::span<uint8_t> bytes, int seed) {
    for (size_t first = 0; first < bytes.size(); first += kPeriod) {
        const size_t count = std::min<size_t>(kPeriod, bytes.size() - first);
        for (size_t i = 0; i < count; ++i) bytes[first + i] ^= kTables.bytes[seed][i];
    }
}

std::array<int32_t, kSeeds> seed_scores(std::span<const Llr> zeros, int start) {
    std::array<int32_t, kSeeds> folded{}, scores{};
    for (size_t first = 0; first < zeros.size(); first += kPeriod)
        for (size_t i = 0; i < std::min<size_t>(kPeriod, zeros.size() - first); ++i)
            folded[i] += zeros[first + i];
    for (size_t i = 0; i < std::min<size_t>(kPeriod, zeros.size()); ++i) {
        const int8_t* signs = kTables.signs[(start + i) % kPeriod];
        for (int seed = 0; seed < kSeeds; ++seed) scores[seed] += folded[i] * signs[seed];
    }
    return scores;
}

int likeliest_seed(const std::array<int32_t, kSeeds>& scores) {
    return std::max_element(scores.begin() + 1, scores.end()) - scores.begin();
}

Mask::Mask(int seed) : seed(seed) {
    for (int at = 0; at < kPeriod; ++at)
        llrs_[at] = llrs_[at + kPeriod] = kTables.bits[seed][at] ? -kSure : kSure;
}

Mask::Mask(const std::array<int32_t, kSeeds>& scores) : Mask(likeliest_seed(scores)) {
    // The weight of the seeds that disagree with the likeliest, bit by bit.
    std::array<float, kPeriod> against{};
    float total = 1;
    for (int other = 1; other < kSeeds; ++other) {
        const float nats = float(scores[seed] - scores[other]) / (2 * kLlrStepsPerNat);
        if (other == seed || nats > float(kSure) / (kFine * kLlrStepsPerNat) + 4) continue;
        const float weight = std::exp(-nats);
        for (int at = 0; at < kPeriod; ++at)
            against[at] += weight * (kTables.bits[other][at] ^ kTables.bits[seed][at]);
        total += weight, sure_ = false;
    }
    for (int at = 0; at < kPeriod && !sure_; ++at) {
        const float agreement =
            std::log((total - against[at]) / (against[at] + 1e-30f)) * (kFine * kLlrStepsPerNat);
        const int size = std::lrint(std::min<float>(agreement, kSure));
        llrs_[at] = llrs_[at + kPeriod] = kTables.bits[seed][at] ? -size : size;
    }
}

void Mask::apply(std::span<const Llr> scrambled, int start, Llr* plain) const {
    using Narrow = Llr __attribute__((vector_size(kShortLanes)));
    for (size_t first = 0, at = start; first < scrambled.size(); first += kShortLanes) {
        const size_t count = std::min<size_t>(kShortLanes, scrambled.size() - first);
        Narrow some{};
        if (count == kShortLanes) some = load<Narrow>(&scrambled[first]);
        else std::memcpy(&some, &scrambled[first], count);
        const Shorts bits = __builtin_convertvector(some, Shorts), mask = load<Shorts>(&llrs_[at]);
        Shorts size = abs(bits);
        if (!sure_) {  // box-plus
            const Shorts a = size * kFine, b = abs(mask);
            size = max(min(a, b) + softening(a + b) - softening(abs(a - b)) + kFine / 2, Shorts{}) >> 4;
        }
        some = __builtin_convertvector((bits ^ mask) < 0 ? -size : size, Narrow);
        if (count == kShortLanes) store(plain + first, some);
        else std::memcpy(plain + first, &some, count);
        at += kShortLanes - (at + kShortLanes >= kPeriod ? kPeriod : 0);
    }
}

}  // namespace ssicd
