// From equalised subcarriers to LLRs in the decoder's order.
#pragma once

#include "llr.hpp"
#include "noise.hpp"

namespace ssicd {

/// The distance from the origin to the innermost point along one axis, at unit mean power.
float half_spacing(int bits);

/// Scales the data carriers so that the points lie on odd integers, undoing the space-time code
/// if there is one, and notes how far each is from the nearest. Returns a bit for each lane whose
/// BPSK was found on the imaginary axis, and is now on the real one.
unsigned equalise(const Layout& layout, const Channel& channel, Batch& batch, Errors& errors);

/// Writes layout.order.size() LLRs for each lane of an equalised batch, up to `symbols` lanes.
void demap(const Layout& layout, const Channel& channel, const Batch& batch, const PerCarrier& excess,
           Floats noise, int symbols, Llr* llrs);

}  // namespace ssicd
