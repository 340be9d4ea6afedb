// The (5,7) convolutional code of the reliability-exchange paper. No radio of ours uses it.
#pragma once

#include "llr.hpp"

namespace ssicd {

/// Exact MAP decoding from state 0: an extrinsic LLR for each prior. Steps beyond those are a tail of zeros.
void decode_5_7(std::span<const Llr> llrs, std::span<const Llr> prior, Llr* extrinsic);

}  // namespace ssicd
