#include "layout.hpp"

#include <stdexcept>

#include "noise.hpp"

namespace ssicd {
namespace {

void check(bool holds, const char* what) {
    if (!holds) throw std::invalid_argument(what);
}

bool within(const std::vector<int>& values, int low, int end) {
    return std::ranges::all_of(values, [&](int value) { return low <= value && value < end; });
}

bool rows_of(const std::vector<std::vector<float>>& matrix, size_t length) {
    return !matrix.empty() &&
           std::ranges::all_of(matrix, [&](const auto& row) { return row.size() == length; });
}

}  // namespace

Carriers::Carriers(std::vector<int> ascending, std::vector<float> values, const Matrix& basis,
                   const Matrix& powers)
    : numbers(std::move(ascending)), training(std::move(values)) {
    const size_t count = numbers.size();
    check(count <= kFft && within(numbers, -kFft / 2, kFft / 2), "subcarriers out of range");
    check(std::ranges::is_sorted(numbers), "subcarriers out of order");
    for (int number : numbers) places.push_back(place_of(number));
    check(training.size() == count, "need a training value for each subcarrier");
    check(basis.size() == count && rows_of(basis, count), "the basis must be square");
    check(rows_of(powers, count), "need a profile value for each basis vector");
    by_carrier.resize(count), by_vector.resize(count), profiles.resize(powers.size());
    for (size_t i = 0; i < count; ++i) {
        for (size_t c = 0; c < count; ++c)
            by_carrier[c][i / kLanes][i % kLanes] = by_vector[i][c / kLanes][c % kLanes] = basis[c][i];
        for (size_t p = 0; p < powers.size(); ++p) profiles[p][i / kLanes][i % kLanes] = powers[p][i];
    }
}

void Layout::complete() {
    const size_t count = carrier_count();
    check(pilots.size() == kPilots && data.size() + kPilots == count, "need four pilots, the rest data");
    check(within(pilots, 0, count) && within(data, 0, count), "carrier index out of range");
    check(!training_symbols.empty() && training_symbols.size() <= 2, "need one or two training symbols");
    check(streams() <= kMaxStreams && rows_of(training_weights, training_symbols.size()), "bad weights");
    check(int(pilot_values.size()) == streams(), "need pilots for each stream");
    for (const auto& stream : pilot_values)
        check(stream.size() == kPilots && rows_of(stream, kMaxSymbols), "need pilots for every symbol");
    check(0 <= guard && guard <= kFft && 0 <= first_symbol && first_symbol < 1 << 16, "bad symbol timing");
    check(bits == 1 || bits == 2 || bits == 4 || bits == 6, "need 1, 2, 4 or 6 bits a subcarrier");
    check(!order.empty() && order.size() % 4 == 0 && within(order, -1, bits * data.size()), "bad bit order");
    check(error_share.size() == NoiseScale::kTableSize, "error_share has the wrong length");
    check(order.size() <= 2 * bits * data.size(), "too many punctured bits");

    destinations.assign(bits * data.size(), {});
    for (int position = 0; int bit : order) {
        const int shift = 8 * (position % 4);
        if (bit >= 0) destinations[bit] = {position / 4, shift, int(0xffu << shift)};
        ++position;
    }
}

}  // namespace ssicd
