// Where things are in one kind of OFDM field. ssicd.wifi.phy.layout fills these in from the standard.
#pragma once

#include "phasor.hpp"

namespace ssicd {

constexpr int kFft = 64;
constexpr int kPilots = 4;
constexpr int kPilotSpacing = 14;  // subcarriers
constexpr int kMaxStreams = 2;     // space-time streams of the one spatial stream
constexpr int kMaxSymbols = 2048;

/// Where the FFT leaves a subcarrier: the two octal digits of its bin are exchanged.
constexpr int place_of(int subcarrier) { return (subcarrier & 7) << 3 | (subcarrier >> 3 & 7); }

/// A set of subcarriers, and a basis over it in which channels of short delay spread are sparse.
struct Carriers {
    using Row = std::array<Floats, kFft / kLanes>;  // padded with zeros
    using Matrix = std::vector<std::vector<float>>;

    /// `basis`: [carrier][vector], orthonormal. Throws std::invalid_argument if sizes disagree.
    Carriers(std::vector<int> numbers, std::vector<float> training, const Matrix& basis,
             const Matrix& profiles);

    std::vector<int> numbers;                // ascending, from -32 to 31
    std::vector<int> places;                 // the place_of() each
    std::vector<float> training;             // the long training symbol's value on each
    std::vector<Row> by_carrier, by_vector;  // the basis, and its transpose
    std::vector<Row> profiles;               // for each delay profile: each vector's power, mean 1
};

struct Layout {
    const Carriers& carriers;
    std::vector<int> pilots;  // indices into carriers; the pilots are 14 subcarriers apart
    std::vector<int> data;    // the other indices

    /// Offsets from the frame's start to the end of each symbol's guard interval.
    std::array<int, 2> noise_symbols;  // two equal symbols; their difference is noise
    std::vector<int> training_symbols;
    std::vector<std::vector<float>> training_weights;  // [stream][training symbol]
    int first_symbol;
    int guard;

    std::vector<std::vector<std::vector<float>>> pilot_values;  // [stream][pilot][symbol]
    int bits;                                                   // a subcarrier: 1, 2, 4 or 6
    bool either_axis;                // BPSK that may be turned by 90 degrees in any of the first four symbols
    std::vector<int> order;          // the bit that each LLR of a symbol comes from; -1 if punctured
    std::vector<float> error_share;  // see NoiseScale

    /// The inverse of `order`: for each bit on the air, its place among words of four LLRs.
    struct Destination {
        int word, shift, mask;
    };
    std::vector<Destination> destinations{};

    int streams() const { return training_weights.size(); }
    int carrier_count() const { return carriers.numbers.size(); }
    int place(int carrier) const { return carriers.places[carrier]; }
    int symbol_offset(int symbol) const { return first_symbol + symbol * (kFft + guard); }

    /// Fills in the destinations. Throws std::invalid_argument unless the kernels can index by the tables.
    void complete();
};

}  // namespace ssicd
