// One OFDM field, from samples to LLRs.
#pragma once

#include "demapper.hpp"
#include "detector.hpp"

namespace ssicd {

struct Quality {
    float snr;            // signal over noise and interference, across the whole band
    double frequency;     // carrier offset, radians a sample
    double clock_offset;
    unsigned turned;      // bit n: symbol n of the first four had its BPSK on the imaginary axis
};

/// Writes symbols * layout.order.size() LLRs. `samples` holds at least one FFT window.
Quality demodulate(std::span<const Sample> samples, const Preamble& preamble, const Layout& layout, int symbols,
                   Llr* llrs);

}  // namespace ssicd
