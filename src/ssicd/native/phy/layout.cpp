#include "layout.hpp"

#include <stdexcept>

#include "noise.hpp"

namespace ssicd {
namespace {

void require(bool holds, const char* what) {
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
    require(count <= kFft && within(numbers, -kFft / 2, kFft / 2), "subcarriers out of range");
    require(std::ranges::is_sorted(numbers), "subcarriers out of order");
    for (int number : numbers) places.push_back(place_of(number));
    require(training.size() == count, "need a training value for each subcarrier");
    require(basis.size() == count && rows_of(basis, count), "the basis must be square");
    require(rows_of(powers, count), "need a profile value for each basis vector");
    by_carrier.resize(count), by_vector.resize(count), profiles.resize(powers.size());
    for (size_t i = 0; i < count; ++i) {
        for (size_t c = 0; c < count; ++c)
            by_carrier[c][i / kLanes][i % kLanes] = by_vector[i][c / kLanes][c % kLanes] = basis[c][i];
        for (size_t p = 0; p < powers.size(); ++p) profiles[p][i / kLanes][i % kLanes] = powers[p][i];
    }
}

void Layout::complete() {
    const size_t count = carrier_count();
    require(pilots.size() == kPilots && data.size() + kPilots == count, "need four pilots, the rest data");
    require(within(pilots, 0, count) && within(data, 0, count), "carrier index out of range");
    require(!training_symbols.empty() && training_symbols.size() <= 2, "need one or two training symbols");
    require(streams() <= kMaxStreams && rows_of(training_weights, training_symbols.size()), "bad weights");
    require(int(pilot_values.size()) == streams(), "need pilots for each stream");
    for (const auto& stream : pilot_values)
        require(stream.size() == kPilots && rows_of(stream, kMaxSymbols), "need pilots for every symbol");
    require(0 <= guard && guard <= kFft && 0 <= first_symbol && first_symbol < 1 << 16, "bad symbol timing");
    require(bits == 1 || bits == 2 || bits == 4 || bits == 6, "need 1, 2, 4 or 6 bits a subcarrier");
    require(!order.empty() && order.size() % 4 == 0 && within(order, -1, bits * data.size()),
            "bad bit order");
    require(error_share.size() == NoiseScale::kTableSize, "error_share has the wrong length");
    require(order.size() <= 2 * bits * data.size(), "too many punctured bits");

    destinations.assign(bits * data.size(), {});
    for (int position = 0; int bit : order) {
        const int shift = 8 * (position % 4);
        if (bit >= 0) destinations[bit] = {position / 4, shift, int(0xffu << shift)};
        ++position;
    }
}

}  // namespace ssicd
