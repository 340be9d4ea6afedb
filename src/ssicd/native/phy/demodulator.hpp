// One OFDM field, from samples to LLRs.
#pragma once

#include "demapper.hpp"
#include "detector.hpp"

namespace ssicd {

struct Quality {
    float snr;         // signal over noise and interference, across the whole band
    double frequency;  // carrier offset, radians a sample
    double clock_offset;
    float noise;          // mean, of a subcarrier that has no excess
    PerCarrier strength;  // gain over excess noise
    unsigned turned;      // bit n: symbol n of the first four had its BPSK on the imaginary axis
};

/// The channel that the layout's training symbols show. `samples` holds at least one FFT window.
Channel train(std::span<const Sample> samples, const Correction& correction, const Layout& layout);

/// Writes symbols * layout.order.size() LLRs. With `points`, as calibrate() takes them, it refines
/// the channel first.
Quality demodulate(std::span<const Sample> samples, const Correction& correction, Channel& channel,
                   const Layout& layout, int symbols, Llr* llrs, std::span<const Sample> points = {});

/// A frame's samples, kept for another try.
struct Snapshot {
    std::vector<Sample> samples;
    Correction correction;
    Channel channel;
    const Layout& layout;
    int symbols;
};

}  // namespace ssicd
