// OFDM symbols in the frequency domain. Each lane of a vector holds another symbol, so the FFT
// and everything after it are plain scalar formulas applied to kLanes symbols at once.
#pragma once

#include "layout.hpp"

namespace ssicd {

/// One value for each symbol, with room for whole vectors at any width.
using Series = std::vector<float>;

/// kLanes symbols, by place_of() each subcarrier.
using Batch = std::array<Phasors, kFft>;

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

/// Transforms 64 values in natural order, in place, and leaves bin k at place_of(k).
void fft(Batch& batch);

/// The FFT of the 64 samples at each of `windows`, into ceil(windows / kLanes) batches. Lanes
/// past the last window repeat it, and windows that leave the samples are moved inside.
void transform(std::span<const Sample> samples, std::span<const int> windows, const Correction& correction,
               Batch* batches);

}  // namespace ssicd
