// On a good link the hard decisions are already a codeword, and no trellis can do better.
//
// Every step sends at least one bit, and both generators tap the newest input, so the inputs follow
// one by one; a step that sends two bits also checks them. All of it is linear, so eight steps are
// three look-ups: by the inputs before them, and by each half of their sixteen hard decisions.
#include <numeric>

#include "convolutional.hpp"
#include "trellis.hpp"

namespace ssicd {
namespace {

using trellis::kMemory;

/// Eight inputs in the low byte, and their failed checks in the high one.
uint16_t invert(unsigned earlier_inputs, unsigned decisions, unsigned sent) {
    constexpr unsigned kTaps[] = {0133, 0171};  // over the last seven inputs, newest highest
    unsigned state = earlier_inputs >> (8 - kMemory), result = 0;
    for (int step = 0; step < 8; ++step, decisions >>= 2, sent >>= 2) {
        const unsigned from_a = (std::popcount(state & kTaps[0]) ^ decisions) & 1;
        const unsigned from_b = (std::popcount(state & kTaps[1]) ^ decisions >> 1) & 1;
        const unsigned input = sent & 1 ? from_a : from_b, failed = (sent & 3) == 3 && from_a != from_b;
        result |= (input | failed << 8) << step;
        state = (state | input << kMemory) >> 1;
    }
    return result;
}

}  // namespace

CodewordReader::CodewordReader(const std::vector<int>& sent) : tables_(std::lcm(sent.size(), 16) / 16) {
    for (int position = 0; Table & table : tables_) {
        unsigned mask = 0;
        for (int bit = 0; bit < 16; ++bit) mask |= (sent[position++ % sent.size()] != 0) << bit;
        for (unsigned value = 0; value < 256; ++value) {
            table.by_inputs[value] = invert(value, 0, mask);
            table.by_early[value] = invert(0, value, mask);
            table.by_late[value] = invert(0, value << 8, mask);
        }
    }
}

bool CodewordReader::read(std::span<const Llr> llrs, uint8_t* packed) const {
    const Table *const first = tables_.data(), *const end = first + tables_.size(), *table = first;
    unsigned inputs = 0;
    auto look_up = [&](const Llr* sixteen) SSICD_LAMBDA {
        const unsigned decisions = signs(sixteen);
        return table->by_early[decisions & 0xff] ^ table->by_late[decisions >> 8] ^ table->by_inputs[inputs];
    };
    const size_t whole = llrs.size() / 16, rest = llrs.size() % 16 / 2;
    for (size_t byte = 0; byte < whole; ++byte) {
        inputs = look_up(&llrs[16 * byte]);
        if (inputs > 0xff) return false;
        packed[byte] = inputs;
        table = table + 1 == end ? first : table + 1;
    }
    Llr padded[16]{};
    std::copy(llrs.begin() + 16 * whole, llrs.end(), padded);
    const unsigned last = look_up(padded) & ((1 << rest) - 1) * 0x101;
    if (rest) packed[whole] = last;
    return (last << 8 | inputs) >> (8 + rest - kMemory) == 0;  // no failed check, and a tail of zeros
}

}  // namespace ssicd
