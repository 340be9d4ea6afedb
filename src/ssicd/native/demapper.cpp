#include "demapper.hpp"

namespace ssicd {
namespace {

constexpr int kMaxBits = 6 * kFft;

/// Max-log LLRs of the Gray-coded bits on one axis, in units of 4 * spacing^2 * gain / noise.
template <int Bits> SSICD_INLINE std::array<Floats, Bits> axis_llrs(Floats x) {
    const Floats a = abs(x);
    if constexpr (Bits == 1) {
        return {-x};
    } else if constexpr (Bits == 2) {
        return {clamp(x, -2, 2) - 2.f * x, a - 2.f};
    } else {
        const Floats middle = a - 4.f;
        return {clamp(x, -2, 2) + clamp(x, -4, 4) + clamp(x, -6, 6) - 4.f * x,
                2.f * middle - clamp(middle, -2, 2), abs(middle) - 2.f};
    }
}

/// Rounds and saturates; the LLR is the low byte of each lane.
SSICD_INLINE Ints quantise(Floats llr) { return Ints(clamp(llr, -kLlrMax, kLlrMax) + kRounder) & 0xff; }

template <int Bits> void demap_carriers(const Layout& layout, const Channel& channel, const Batch& batch,
                                        const PerCarrier& excess, Floats noise, Ints* bits) {
    constexpr int kPerAxis = (Bits + 1) / 2;
    const float spacing = half_spacing(Bits);
    const Floats precision = (4 * spacing * spacing * kLlrStepsPerNat) / noise;
    for (int c : layout.data) {
        const Phasors x = batch[layout.place(c)];
        const Floats scale = precision * (channel.gain[c] / excess[c]);
        for (Floats llr : axis_llrs<kPerAxis>(x.re)) *bits++ = quantise(llr * scale);
        if constexpr (Bits > 1)
            for (Floats llr : axis_llrs<kPerAxis>(x.im)) *bits++ = quantise(llr * scale);
    }
}

/// Turns the lanes whose energy is on the imaginary axis back by 90 degrees.
unsigned align_axis(const Layout& layout, const Channel& channel, Batch& batch) {
    Floats balance{};
    for (int c : layout.data) {
        const Phasors x = batch[layout.place(c)];
        balance += (abs(x.re) - abs(x.im)) * channel.gain[c];
    }
    for (int c : layout.data) {
        Phasors& x = batch[layout.place(c)];
        x = {balance < 0 ? x.im : x.re, balance < 0 ? -x.re : x.im};
    }
    unsigned turned = 0;
    for (int lane = 0; lane < kLanes; ++lane) turned |= unsigned(balance[lane] < 0) << lane;
    return turned;
}

}  // namespace

float half_spacing(int bits) { return bits == 1 ? 1 : std::sqrt(1.5f / ((1 << bits) - 1)); }

unsigned equalise(const Layout& layout, const Channel& channel, Batch& batch, Errors& errors) {
    const float spacing = half_spacing(layout.bits);
    const Floats alternate = (lane_numbers<Ints>() & 1) != 0 ? splat(-1.f) : splat(1.f);
    const bool two_streams = layout.streams() == 2;
    for (int c : layout.data) {
        Phasors& x = batch[layout.place(c)];
        const float scale = 1 / (channel.gain[c] * spacing);
        Phasors z = correlate(x, spread(channel.response[0][c] * scale));
        if (two_streams) {
            // Alamouti: d0 = h1* y0 + h2 y1*, and d1 = h1* y1 - h2 y0*.
            const Phasors other{swap_lanes<1>(x.re), swap_lanes<1>(x.im)};
            z = z + correlate(spread(channel.response[1][c] * scale), other) * alternate;
        }
        x = z;
    }
    const unsigned turned = layout.either_axis ? align_axis(layout, channel, batch) : 0;

    const bool one_axis = layout.bits == 1;
    const float outermost = (1 << (layout.bits + 1) / 2) - 1;
    auto miss = [&](Floats x) SSICD_LAMBDA {
        constexpr float kToEven = 2 * kRounder;
        const Floats beyond_first = abs(x) - 1.f;
        return beyond_first - ((min(beyond_first, splat(outermost - 1)) + kToEven) - kToEven);
    };
    for (int c : layout.data) {
        const Phasors x = batch[layout.place(c)];
        errors[c] = norm({miss(x.re), one_axis ? x.im : miss(x.im)}) * (channel.gain[c] * spacing * spacing);
    }
    return turned;
}

void demap(const Layout& layout, const Channel& channel, const Batch& batch, const PerCarrier& excess,
           Floats noise, int symbols, Llr* llrs) {
    Ints storage[1 + kMaxBits];
    Ints* bits = storage + 1;
    bits[-1] = Ints{};  // what a punctured position reads
    const auto kernel = layout.bits == 1   ? demap_carriers<1>
                        : layout.bits == 2 ? demap_carriers<2>
                        : layout.bits == 4 ? demap_carriers<4>
                                           : demap_carriers<6>;
    kernel(layout, channel, batch, excess, noise, bits);

    // Deinterleaving picks rows. Four LLRs go into each lane, and a transpose turns lanes into symbols.
    const int length = layout.order.size();
    for (int first = 0; first < length; first += kVectorBytes) {
        const int count = std::min(kVectorBytes, length - first);
        Ints words[kLanes];
        for (int word = 0; word < kLanes; ++word) {
            const int* from = &layout.order[first + std::min(4 * word, count - 4)];
            words[word] = bits[from[0]] | bits[from[1]] << 8 | bits[from[2]] << 16 | bits[from[3]] << 24;
        }
        transpose(words);
        for (int symbol = 0; symbol < std::min(symbols, kLanes); ++symbol) {
            Llr* to = llrs + symbol * length + first;
            if (count == kVectorBytes) store(to, words[symbol]);
            else std::memcpy(to, &words[symbol], count);
        }
    }
}

}  // namespace ssicd
