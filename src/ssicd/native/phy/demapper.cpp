#include "demapper.hpp"

namespace ssicd {
namespace {

constexpr int kMaxWords = 2 * 6 * kFft / 4;  // no code punctures half of its bits

/// Max-log LLRs of the Gray-coded bits on one axis, in units of 4 * spacing^2 * gain / noise. Each
/// grows faster from 2 on, which is left out where it is `Saturated` by then.
template <int Bits, bool Saturated> SSICD_INLINE std::array<Floats, Bits> axis_llrs(Floats x) {
    auto steepened = [](Floats y, auto... knees) SSICD_LAMBDA {
        if constexpr (Saturated) return y;
        else return (y + ... + (y - clamp(y, -knees, knees)));
    };
    if constexpr (Bits == 1) {
        return {-x};
    } else if constexpr (Bits == 2) {
        return {-steepened(x, 2), abs(x) - 2.f};
    } else {
        const Floats middle = abs(x) - 4.f;
        return {-steepened(x, 2, 4, 6), steepened(middle, 2), abs(middle) - 2.f};
    }
}

/// Deinterleaves as it goes: each LLR lands in its byte of a word, in the lane of its symbol.
template <int Bits> void demap_carriers(const Layout& layout, const Batch& batch, const PerCarrier& strength,
                                        Floats noise, Ints* words) {
    constexpr int kPerAxis = (Bits + 1) / 2;
    const float spacing = half_spacing(Bits);
    const Floats precision = (4 * spacing * spacing * kLlrStepsPerNat) / noise;
    float least = precision[0];
    for (int lane = 1; lane < kLanes; ++lane) least = std::min(least, precision[lane]);

    const Layout::Destination* to = layout.destinations.data();
    auto put = [&](const std::array<Floats, kPerAxis>& llrs, Floats scale) SSICD_LAMBDA {
        unroll<kPerAxis>([&](auto bit) SSICD_LAMBDA {
            const auto rounded = Unsigneds(clamp(llrs[bit] * scale, -kLlrMax, kLlrMax) + kRounder);
            words[to[bit].word] |= Ints(rounded << splat<Unsigneds>(to[bit].shift)) & to[bit].mask;
        });
        to += kPerAxis;
    };
    for (int c : layout.data) {
        const Phasors x = batch[layout.place(c)];
        const Floats scale = precision * strength[c];
        if (2 * least * strength[c] >= kLlrMax) {
            put(axis_llrs<kPerAxis, true>(x.re), scale);
            if constexpr (Bits > 1) put(axis_llrs<kPerAxis, true>(x.im), scale);
        } else {
            put(axis_llrs<kPerAxis, false>(x.re), scale);
            if constexpr (Bits > 1) put(axis_llrs<kPerAxis, false>(x.im), scale);
        }
    }
}

}  // namespace

float half_spacing(int bits) { return bits == 1 ? 1 : std::sqrt(1.5f / ((1 << bits) - 1)); }

Equaliser::Equaliser(const Layout& layout, const Channel& channel) : layout_(layout), channel_(channel) {
    const float spacing = half_spacing(layout.bits);
    for (int c = 0; c < kFft; c += kLanes) {
        const Floats gain = max(load(&channel.gain[c]), splat(1e-12f));  // the padding has none
        store(&scale_[c], 1 / (gain * spacing));
        store(&error_scale_[c], gain * spacing * spacing);
    }
}

unsigned Equaliser::align_axis(Batch& batch) const {
    Floats balance{};
    for (int c : layout_.data) {
        const Phasors matched = correlate(batch[layout_.place(c)], spread(channel_.response[0][c]));
        balance += abs(matched.re) - abs(matched.im);
    }
    unsigned turned = 0;
    for (int lane = 0; lane < kLanes; ++lane) turned |= unsigned(balance[lane] < 0) << lane;
    if (turned)
        for (int c : layout_.data) {
            Phasors& x = batch[layout_.place(c)];
            x = {balance < 0 ? x.im : x.re, balance < 0 ? -x.re : x.im};
        }
    return turned;
}

template <bool TwoStreams, bool OneAxis> void Equaliser::apply(Batch& batch, Errors& errors) const {
    const Floats alternate = (lane_numbers<Ints>() & 1) != 0 ? splat(-1.f) : splat(1.f);
    const Floats first_to_last = splat((1 << (layout_.bits + 1) / 2) - 2);
    auto miss = [&](Floats x) SSICD_LAMBDA {
        constexpr float kToEven = 2 * kRounder;
        const Floats beyond_first = abs(x) - 1.f;
        return beyond_first - ((min(beyond_first, first_to_last) + kToEven) - kToEven);
    };
    for (int c : layout_.data) {
        Phasors& x = batch[layout_.place(c)];
        Phasors z = correlate(x, spread(channel_.response[0][c]));
        if constexpr (TwoStreams) {
            // Alamouti: d0 = h1* y0 + h2 y1*, and d1 = h1* y1 - h2 y0*.
            const Phasors other{swap_lanes<1>(x.re), swap_lanes<1>(x.im)};
            z = z + correlate(spread(channel_.response[1][c]), other) * alternate;
        }
        x = z = z * scale_[c];
        errors[c] = norm({miss(z.re), OneAxis ? z.im : miss(z.im)}) * error_scale_[c];
    }
}

void Equaliser::apply(Batch& batch, Errors& errors) const {
    const bool one_axis = layout_.bits == 1;
    if (layout_.streams() == 2)
        one_axis ? apply<true, true>(batch, errors) : apply<true, false>(batch, errors);
    else one_axis ? apply<false, true>(batch, errors) : apply<false, false>(batch, errors);
}

void demap(const Layout& layout, const Batch& batch, const PerCarrier& strength, Floats noise, int symbols,
           Llr* llrs) {
    const int length = layout.order.size();
    Ints words[kMaxWords];
    std::fill_n(words, std::max(length / 4, kLanes), Ints{});  // punctured positions stay so
    const auto kernel = layout.bits == 1   ? demap_carriers<1>
                        : layout.bits == 2 ? demap_carriers<2>
                        : layout.bits == 4 ? demap_carriers<4>
                                           : demap_carriers<6>;
    kernel(layout, batch, strength, noise, words);

    // A transpose turns lanes into symbols. The last tile overlaps the one before.
    for (int next = 0; next < length; next += kVectorBytes) {
        const int first = std::max(std::min(next, length - kVectorBytes), 0);
        Ints tile[kLanes];
        unroll<kLanes>([&](auto row) SSICD_LAMBDA { tile[row] = words[first / 4 + row]; });
        transpose(tile);
        unroll<kLanes>([&](auto symbol) SSICD_LAMBDA {
            if (symbol >= symbols) return;
            const Ints row = tile[symbol];
            if (length >= kVectorBytes) store(llrs + symbol * length + first, row);
            else std::memcpy(llrs + symbol * length, &row, length);
        });
    }
}

}  // namespace ssicd
