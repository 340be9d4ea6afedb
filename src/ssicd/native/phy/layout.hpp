// Where things are in one kind of OFDM field. ssicd.wifi.phy.layout fills these in from the standard.
#pragma once

#include "phasor.hpp"

namespace ssicd {

constexpr int kFft = 64;      // of every preamble, and of the data before 802.11ax
constexpr int kMaxFft = 256;  // of its data
constexpr int kMaxPilots = 8;
constexpr int kMaxStreams = 2;  // space-time streams
constexpr int kMaxSymbols = 2048;

/// Where the FFT leaves a subcarrier: the two octal digits of its bin are exchanged.
constexpr int place_of(int subcarrier) { return (subcarrier & 7) << 3 | (subcarrier >> 3 & 7); }

/// The same for an FFT of either size. The long one is four short ones.
constexpr int place_of(int subcarrier, int fft) {
    return fft == kFft ? place_of(subcarrier) : (subcarrier & 3) * kFft + place_of(subcarrier >> 2);
}

/// A set of subcarriers, and a basis over it in which channels of short delay spread are sparse.
struct Carriers {
    static constexpr int kMaxVectors = 64;
    using Row = std::array<Floats, kMaxVectors / kLanes>;  // padded with zeros
    using Matrix = std::vector<std::vector<float>>;

    /// `basis`: [carrier][vector]. It is orthonormal over the trained carriers, and interpolates the others.
    /// Throws std::invalid_argument if sizes disagree.
    Carriers(int fft, std::vector<int> numbers, std::vector<float> training, const Matrix& basis,
             const Matrix& profiles);

    int count() const { return numbers.size(); }
    int padded() const { return round_up(count(), kMaxLanes); }

    int fft;
    std::vector<int> numbers;     // ascending
    std::vector<int> places;      // the place_of() each
    std::vector<int> coarse;      // the nearest subcarrier of the short FFT, counted from its lowest
    std::vector<float> training;  // the training symbol's value on each, or 0 where it tells nothing
    std::vector<int> trained;     // the indices of the others
    int vectors;
    std::vector<Row> by_carrier;    // the basis,
    std::vector<Floats> by_vector;  // and its transpose, in padded() rows
    std::vector<Row> profiles;      // for each delay profile: each vector's power
};

struct Layout {
    const Carriers& carriers;     // with the training that this field has
    const Carriers& all_trained;  // the same ones, for an estimate from the data
    std::vector<int> pilots;      // indices into carriers, ascending
    std::vector<int> data;        // the other indices

    /// Offsets from the frame's start to the end of each symbol's guard interval.
    std::array<int, 2> noise_symbols;  // two equal ones of kFft samples; their difference is noise
    std::vector<int> training_symbols;
    std::vector<std::vector<float>> training_weights;  // [stream][training symbol]
    int training_length;                               // less than the FFT if few carriers are trained
    int midamble_period;                               // symbols after which the training comes again, or 0
    int first_symbol;
    int guard;

    std::vector<std::vector<std::vector<float>>> pilot_values;  // [stream][pilot][symbol]
    int spatial_streams;  // if these are fewer than the streams(), those carry Alamouti's code
    int bits;             // a subcarrier and stream: 1, 2, 4, 6, 8 or 10
    bool either_axis;     // BPSK that may be turned by 90 degrees in any of the first four symbols

    /// The bit that each LLR of a symbol comes from, or -1 if it is punctured. The second stream's bits are
    /// numbered after the first's. If each bit is sent twice, the second half of this has the repetitions.
    std::vector<int> order;
    std::vector<int> repeat_signs;   // for each repetition, -1 if it is inverted and else 1
    std::vector<float> error_share;  // see NoiseScale

    /// The inverse of `order`: for each bit on the air, its place among words of four LLRs.
    struct Destination {
        int word, shift, mask;
    };
    std::vector<Destination> destinations{};

    int fft() const { return carriers.fft; }
    int streams() const { return training_weights.size(); }
    int carrier_count() const { return carriers.count(); }
    int pilot_count() const { return pilots.size(); }
    int place(int carrier) const { return carriers.places[carrier]; }
    int coarse(int carrier) const { return carriers.coarse[carrier]; }
    int period() const { return fft() + guard; }
    size_t llrs_a_symbol() const { return order.size() - repeat_signs.size(); }

    /// Radians from one subcarrier to the next, for a delay of one sample.
    float tilt_per_sample() const { return kTurn / fft(); }

    /// As if there were no midambles.
    int symbol_offset(int symbol) const { return first_symbol + symbol * period(); }

    int midamble_length() const { return training_symbols.size() * (training_length + guard); }

    /// None comes before a last symbol that would stand alone.
    int midambles(int symbols) const {
        return midamble_period ? std::max(symbols - 2, 0) / midamble_period : 0;
    }

    /// Fills in the destinations. Throws std::invalid_argument unless the kernels can index by the tables.
    void complete();
};

/// So many symbols of one layout.
struct Body {
    const Layout& layout;
    int symbols;
    int gap = 0;  // LLRs at the end of the last symbol but one that are padding, and are left out

    size_t llr_count() const { return symbols * layout.llrs_a_symbol(); }

    /// Of the whole frame.
    int duration() const {
        return layout.symbol_offset(symbols) - layout.guard +
               layout.midambles(symbols) * layout.midamble_length();
    }
};

}  // namespace ssicd
