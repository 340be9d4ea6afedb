#include "grid.hpp"

namespace ssicd {
namespace {

constexpr int kMinImageSamples = 1024;
constexpr double kImageSignificance = 12;  // variances; BPSK symbols alone reach two

SSICD_INLINE Phasors times_minus_j(Phasors x) { return {x.im, -x.re}; }

/// An 8-point DFT in natural order, by decimation in frequency.
SSICD_INLINE void dft8(Phasors* x) {
    constexpr float kRootHalf = std::numbers::sqrt2_v<float> / 2;
    auto dft4 = [&](Phasors a, Phasors b, Phasors c, Phasors d, int first) SSICD_LAMBDA {
        const Phasors even = a + c, odd = b + d, near = a - c, far = times_minus_j(b - d);
        x[first] = even + odd, x[first + 2] = near + far, x[first + 4] = even - odd,
        x[first + 6] = near - far;
    };
    const Phasors d0 = x[0] - x[4], d1 = x[1] - x[5], d2 = x[2] - x[6], d3 = x[3] - x[7];
    dft4(x[0] + x[4], x[1] + x[5], x[2] + x[6], x[3] + x[7], 0);
    dft4(d0, (d1 + times_minus_j(d1)) * kRootHalf, times_minus_j(d2), (times_minus_j(d3) - d3) * kRootHalf,
         1);
}

const auto kTwiddles = [] {
    std::array<Sample, kFft> table;
    for (int i = 0; i < kFft; ++i) table[i] = std::polar(1., -kTurn * (i % 8) * (i / 8) / kFft);
    return table;
}();

const auto kLongTwiddles = [] {
    std::array<Sample, kMaxFft> table;
    for (int i = 0; i < kMaxFft; ++i) table[i] = std::polar(1., -kTurn * (i % kFft) * (i / kFft) / kMaxFft);
    return table;
}();

// 64 = 8 x 8: DFTs over every eighth sample, twiddles, then DFTs across them. It works in place,
// which leaves the bins in the order of place_of().
void short_fft(Phasors* batch) {
    for (int n = 0; n < 8; ++n) {
        Phasors x[8];
        unroll<8>([&](auto i) SSICD_LAMBDA { x[i] = batch[n + 8 * i]; });
        dft8(x);
        unroll<8>([&](auto k)
                      SSICD_LAMBDA { batch[n + 8 * k] = k ? x[k] * spread(kTwiddles[n + 8 * k]) : x[k]; });
    }
    for (int k = 0; k < 8; ++k) dft8(&batch[8 * k]);
}

}  // namespace

void fft(Phasors* batch, int size) {
    for (int n = 0; n < kFft && size == kMaxFft; ++n) {  // 256 = 4 x 64, likewise
        Phasors &a = batch[n], &b = batch[n + kFft], &c = batch[n + 2 * kFft], &d = batch[n + 3 * kFft];
        const Phasors even = a + c, odd = b + d, near = a - c, far = times_minus_j(b - d);
        a = even + odd;
        b = (near + far) * spread(kLongTwiddles[n + kFft]);
        c = (even - odd) * spread(kLongTwiddles[n + 2 * kFft]);
        d = (near - far) * spread(kLongTwiddles[n + 3 * kFft]);
    }
    for (int first = 0; first < size; first += kFft) short_fft(batch + first);
}

Sample estimate_image(std::span<const Sample> samples) {
    const int count = samples.size() / kMaxLanes * kMaxLanes;
    if (count < kMinImageSamples) return 0;
    PhasorSum squares;
    Sum energy;
    for_vectors(count, [&](unsigned i) SSICD_LAMBDA {
        const Phasors x = load_samples(&samples[i]);
        squares.add(i, x * x);
        energy.add(i, norm(x));
    });
    const Sample share = squares.total() / energy.total();
    const bool clear = std::norm(share) > kImageSignificance * 2 / count && std::norm(share) < .25f;
    return clear ? share * .5f : 0;
}

void transform(std::span<const Sample> samples, std::span<const int> windows, const Correction& correction,
               Phasors* batches, int size, int length) {
    alignas(Floats) thread_local Sample storage[kMaxFft];
    Sample* const within_symbol = storage;
    for (int i = 0; i < length; i += kLanes) {
        const Floats angle = (lane_numbers<Floats>() + float(i)) * float(-correction.frequency);
        store_samples(within_symbol + i, unit(angle) * (correction.gain / std::sqrt(float(size))));
    }
    const bool balance = correction.image != Sample{};
    const Phasors image = spread(correction.image);

    for (size_t first = 0; first < windows.size(); first += kLanes) {
        const Sample* starts[kLanes];
        Floats angle;
        for (int lane = 0; lane < kLanes; ++lane) {
            const int window = windows[std::min(first + lane, windows.size() - 1)];
            starts[lane] = &samples[std::clamp(window, 0, int(samples.size()) - length)];
            angle[lane] = wrap(-correction.frequency * (window - correction.origin));
        }
        const Phasors at_start = unit(angle);
        Phasors* const bins = std::exchange(batches, batches + size);
        for (int i = 0; i < length; i += kLanes / 2) {
            Floats rows[kLanes];
            unroll<kLanes>([&](auto lane) SSICD_LAMBDA { rows[lane] = load(starts[lane] + i); });
            transpose(rows);
            unroll<kLanes / 2>([&](auto j) SSICD_LAMBDA {
                Phasors x{rows[2 * j], rows[2 * j + 1]};
                if (balance) x = x - correlate(image, x);
                bins[i + j] = x * spread(within_symbol[i + j]) * at_start;
            });
        }
        for (int i = length; i < size; ++i) bins[i] = bins[i - length];
        fft(bins, size);
    }
}

}  // namespace ssicd
