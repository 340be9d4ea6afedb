// The channel's response on each subcarrier.
#pragma once

#include "grid.hpp"

namespace ssicd {

using Response = std::array<Sample, kFft>;  // by carrier, not by bin
using PerCarrier = std::array<float, kFft>;

struct Channel {
    std::array<Response, kMaxStreams> response{};  // 0 for a stream that is not sent
    PerCarrier gain{};                             // the power of all streams together
    float mean_gain = 0;
    float noise = 0;                           // a subcarrier, during the preamble
    std::array<float, kPilots> pilot_trust{};  // below 1 for a pilot under narrowband interference
    float time = 0;                            // where in the frame the response holds

    void sum_gains(int carriers);
};

/// Wiener smoothing of a raw estimate whose error has the given variance, under whichever of the
/// delay profiles explains it best. A short channel is smoothed much and a long one little.
void smooth(const Carriers& carriers, float variance, Response& response);

/// Of the first `count` values, which are not negative.
float median(const PerCarrier& values, int count);

/// Lanes 0 and 1 of `training` are the layout's noise symbols; its training symbols follow.
Channel estimate_channel(const Layout& layout, const Batch& training);

}  // namespace ssicd
