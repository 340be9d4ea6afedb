// From equalised subcarriers to LLRs in the decoder's order.
#pragma once

#include "fec/llr.hpp"
#include "noise.hpp"

namespace ssicd {

/// The distance from the origin to the innermost point along one axis, at unit mean power.
float half_spacing(int bits);

class Equaliser {
  public:
    Equaliser(const Layout& layout, const Channel& channel);

    /// Turns the lanes whose BPSK is on the imaginary axis onto the real one. Returns a bit for each.
    unsigned align_axis(Batch& batch) const;

    /// Scales the data carriers so that the points lie on odd integers, undoing the space-time code
    /// if there is one, and notes how far each is from the nearest.
    void apply(Batch& batch, Errors& errors) const;

  private:
    template <bool TwoStreams, bool OneAxis> void apply(Batch& batch, Errors& errors) const;

    const Layout& layout_;
    const Channel& channel_;
    PerCarrier scale_, error_scale_;
};

/// Writes layout.order.size() LLRs for each lane of an equalised batch, up to `symbols` lanes.
/// A carrier's `strength` is its gain over its excess noise.
void demap(const Layout& layout, const Batch& batch, const PerCarrier& strength, Floats noise, int symbols,
           Llr* llrs);

}  // namespace ssicd
