// Logarithms and exponentials that are read off the bits of a float, for weights and likelihoods.
#pragma once

#include <numbers>

#include "simd.hpp"

namespace ssicd {

/// The natural logarithm of a positive value, to 0.01.
SSICD_INLINE Floats rough_log(Floats x) {
    const Floats fraction = __builtin_convertvector(Ints(x) & 0x7fffff, Floats) * 0x1p-23f;
    const Floats octaves = __builtin_convertvector(Ints(x) >> 23, Floats) - 127.f;
    return (octaves + fraction * (1.3466f - .3466f * fraction)) * std::numbers::ln2_v<float>;
}

/// The exponential of a value that is not positive, to 0.3 %. It never falls below 2^-40.
SSICD_INLINE Floats rough_exp(Floats x) {
    const Floats octaves = max(x * std::numbers::log2e_v<float>, splat(-40.f));
    const Floats whole = round(octaves - .5f), fraction = octaves - whole;
    const Floats power = Floats((__builtin_convertvector(whole, Ints) + 127) << 23);
    return power * (1.f + fraction * (.6602f + .3398f * fraction));
}

/// 1 in the lanes where the comparison holds, and 0 in the others.
SSICD_INLINE Floats where(Ints holds) { return holds ? splat(1.f) : Floats{}; }

}  // namespace ssicd
