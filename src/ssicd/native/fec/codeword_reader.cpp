// On a good link the hard decisions are already a codeword, and no trellis can do better.
//
// Every step sends at least one bit, and both generators tap the newest input, so the inputs follow
// one by one; a step that sends two bits also checks them. All of it is linear, so sixteen steps are
// five look-ups: by the inputs before them, and by each byte of their hard decisions.
#include <numeric>

#include "convolutional.hpp"
#include "trellis.hpp"

namespace ssicd {
namespace {

using trellis::kMemory;
constexpr int kSteps = 16;
constexpr int kLeadIn = 96;     // steps before an error shows from which the trellis takes over
constexpr int kSettling = 144;  // steps after which the trellis's end says nothing about earlier bits
constexpr int kFirstStretch = 128, kLongestStretch = 2048;

/// The six inputs before a step that is a multiple of 8.
unsigned state_at(const uint8_t* packed, int step) {
    return step ? packed[step / 8 - 1] >> (8 - kMemory) : 0;
}

/// kSteps inputs in the low half, and their failed checks in the high one.
uint32_t invert(unsigned state, uint32_t decisions, uint32_t sent) {
    constexpr unsigned kTaps[] = {0133, 0171};  // over the last seven inputs, newest highest
    uint32_t result = 0;
    for (int step = 0; step < kSteps; ++step, decisions >>= 2, sent >>= 2) {
        const unsigned from_a = (std::popcount(state & kTaps[0]) ^ decisions) & 1;
        const unsigned from_b = (std::popcount(state & kTaps[1]) ^ decisions >> 1) & 1;
        const unsigned input = sent & 1 ? from_a : from_b, failed = (sent & 3) == 3 && from_a != from_b;
        result |= (input | failed << kSteps) << step;
        state = (state | input << kMemory) >> 1;
    }
    return result;
}

}  // namespace

CodewordReader::CodewordReader(const std::vector<int>& sent)
    : tables_(std::lcm(sent.size(), 2 * kSteps) / (2 * kSteps)) {
    for (int position = 0; Table& table : tables_) {
        uint32_t mask = 0;
        for (int bit = 0; bit < 2 * kSteps; ++bit)
            mask |= uint32_t(sent[position++ % sent.size()] != 0) << bit;
        for (unsigned state = 0; state < table.by_state.size(); ++state)
            table.by_state[state] = invert(state, 0, mask);
        for (int byte = 0; byte < 4; ++byte)
            for (unsigned value = 0; value < 256; ++value)
                table.by_decisions[byte][value] = invert(0, value << 8 * byte, mask);
    }
}

void CodewordReader::decode(std::span<const Llr> llrs, uint8_t* packed) const {
    const int steps = llrs.size() / 2;
    for (int done = 0, stretch = kFirstStretch; const auto error = read(llrs, packed, done);) {
        const int first = std::max(*error - kLeadIn, done);
        const bool is_dense = done && first < done + kSettling;
        stretch = is_dense ? std::min(4 * stretch, kLongestStretch) : kFirstStretch;
        const int end = std::min(first + stretch + kSettling, steps);
        viterbi(llrs.subspan(2 * first, 2 * (end - first)), packed + first / 8, state_at(packed, first));
        if (end == steps) return;
        done = first + stretch;
    }
}

std::optional<int> CodewordReader::read(std::span<const Llr> llrs, uint8_t* packed, int from) const {
    const Table *const first = tables_.data(), *const end = first + tables_.size();
    const Table* table = first + from / kSteps % tables_.size();
    uint32_t inputs = state_at(packed, from) << (kSteps - kMemory);
    packed += from / 8;
    auto look_up = [&](const Llr* group) SSICD_LAMBDA {
        const unsigned early = signs(group), late = signs(group + kSteps);
        const auto& by = table->by_decisions;
        uint32_t own = by[0][early & 0xff] ^ by[1][early >> 8] ^ by[2][late & 0xff] ^ by[3][late >> 8];
        asm("" : "+r"(own));  // keeps these four out of the chain from one group to the next
        return own ^ table->by_state[inputs >> (kSteps - kMemory)];
    };
    const size_t whole = llrs.size() / (2 * kSteps), rest = llrs.size() / 2 % kSteps;
    for (size_t group = from / kSteps; group < whole; ++group, packed += 2) {
        inputs = look_up(&llrs[2 * kSteps * group]);
        if (inputs >> kSteps) return kSteps * group;
        store(packed, uint16_t(inputs));
        table = table + 1 == end ? first : table + 1;
    }
    Llr padded[2 * kSteps]{};
    std::copy(llrs.begin() + 2 * kSteps * whole, llrs.end(), padded);
    const uint64_t last = look_up(padded) & ((1u << rest) - 1) * 0x10001;
    std::memcpy(packed, &last, (rest + 7) / 8);
    const bool is_wrong = (last << kSteps | inputs) >> (kSteps + rest - kMemory);  // a check or the tail
    return is_wrong ? std::optional<int>(kSteps * whole) : std::nullopt;
}

}  // namespace ssicd
