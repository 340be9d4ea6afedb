#include "convolutional.hpp"

namespace ssicd {

void encode_soft(std::span<const Llr> inputs, Llr* __restrict coded) {
    std::vector<Llr> history(kCodeMemory, INT8_MAX);  // the encoder starts with zeros
    history.insert(history.end(), inputs.begin(), inputs.end());
    const Llr* __restrict now = history.data() + kCodeMemory;
    auto size = [](Llr llr) -> uint8_t { return llr < 0 ? -llr : llr; };
    for (ptrdiff_t i = 0, count = inputs.size(); i < count; ++i) {
        const Llr a = now[i], b = now[i - 2], c = now[i - 3], d = now[i - 6], signs = a ^ b ^ c ^ d;
        const uint8_t shared = std::min(std::min(size(a), size(b)), std::min(size(c), size(d)));
        const Llr first = std::min(shared, size(now[i - 5])), second = std::min(shared, size(now[i - 1]));
        coded[2 * i] = Llr(signs ^ now[i - 5]) < 0 ? -first : first;
        coded[2 * i + 1] = Llr(signs ^ now[i - 1]) < 0 ? -second : second;
    }
}

}  // namespace ssicd
