// OFDM symbols in the frequency domain. Each lane of a vector holds another symbol, so the FFT
// and everything after it are plain scalar formulas applied to kLanes symbols at once.
#pragma once

#include "layout.hpp"

namespace ssicd {

/// One value for each symbol, with room for whole vectors at any width.
using Series = std::vector<float>;

/// kLanes symbols of the short FFT, by place_of() each subcarrier.
using Batch = std::array<Phasors, kFft>;

/// A view of some symbols, in batches of kLanes, with `width` cells for each batch.
template <class Cell> struct Batches {
    /// The buffer only grows, and what it holds is unspecified.
    static Batches in(std::vector<Cell>& buffer, int symbols, int width) {
        const int count = round_up(symbols, kLanes) / kLanes;
        return {scratch(buffer, count * width), count, width};
    }

    Cell* operator[](int batch) const { return cells + batch * width; }

    Cell* cells;
    int count, width;
};

/// Symbols of either FFT, by place_of() each subcarrier.
using Grid = Batches<Phasors>;

/// How the samples of a frame are brought to unit power, on frequency and in IQ balance.
struct Correction {
    int origin;        // the frame's first sample, where the carrier's phase is taken as 0
    double frequency;  // radians a sample
    float gain;
    Sample image;  // x - image * conj(x) is balanced
};

/// The receiver's IQ imbalance, from the part of x^2 that does not average out; 0 unless it
/// stands clear of chance.
Sample estimate_image(std::span<const Sample> samples);

/// Transforms `size` values in natural order, in place, and leaves bin k at place_of(k, size).
void fft(Phasors* batch, int size);
inline void fft(Batch& batch) { fft(batch.data(), kFft); }

/// The FFT at each of `windows`, into ceil(windows / kLanes) batches of `size` bins. A window has `length`
/// samples, which are repeated to fill the FFT. Lanes past the last window repeat it, and windows that leave
/// the samples are moved inside. There must be at least `length` samples.
void transform(std::span<const Sample> samples, std::span<const int> windows, const Correction& correction,
               Phasors* batches, int size = kFft, int length = kFft);

}  // namespace ssicd
