// Finds 802.11 OFDM preambles: the short training field triggers, the long one confirms.
#pragma once

#include <optional>

#include "phasor.hpp"

namespace ssicd {

struct Preamble {
    int start;         // the frame's first sample; may lie before the samples searched
    double frequency;  // carrier offset, radians a sample
    float power;       // mean over the long training field
};

class Detector {
  public:
    static constexpr int kStride = 16;      // triggers are tried at multiples of this
    static constexpr int kLookBehind = 96;  // samples read before a trigger
    static constexpr int kLookAhead = 768;  // and after it

    /// `long_symbol`: the 64 samples of the long training symbol.
    explicit Detector(std::span<const Sample> long_symbol);

    /// The first preamble whose trigger is at `from` or later, and the trigger's place. Without
    /// one, the place to go on from once there are more samples.
    std::pair<std::optional<Preamble>, int> find(std::span<const Sample> samples, int from) const;

  private:
    std::optional<Preamble> confirm(const Sample* samples, int trigger, float frequency) const;

    std::array<Sample, 64> long_symbol_;  // unit energy
};

}  // namespace ssicd
