#include "conditioner.hpp"

namespace ssicd {
namespace {

constexpr double kTiny = 1e-60;
constexpr double kForgetting = 8e-5;     // a memory of about 100 equally loud blocks
constexpr double kJump = 40;             // a surprise of this many variances is a new amplitude
constexpr double kSurveyError = 1.6e-3;  // variance of a new tone's advance, rad^2 a block
constexpr double kPhaseWander = 2e-6;    // of a tone, rad^2 a block
constexpr double kFrequencyWander = 1e-9;
constexpr double kSignificant = 10;  // a tone's power over the variance of its estimate

}  // namespace

Conditioner::Spur::Spur(double frequency) : advance(frequency * kBlock) {
    for (int v = 0; v < kBlock / kLanes; ++v)
        for (int lane = 0; lane < kLanes; ++lane) {
            shape[v].re[lane] = std::cos(frequency * (v * kLanes + lane));
            shape[v].im[lane] = std::sin(frequency * (v * kLanes + lane));
        }
}

template <bool tone> SSICD_INLINE void Conditioner::Spur::cancel(Block& block) {
    PhasorSum along;
    Sum energy;
    for_vectors(kBlock, [&](unsigned i) SSICD_LAMBDA {
        const Phasors x = block[i / kLanes];
        along.add(i, tone ? correlate(x, shape[i / kLanes]) : x);
        energy.add(i, norm(x));
    });
    const double power = energy.total() * (1. / kBlock);
    if (power == 0) return;  // digital silence holds no spur, and says nothing about one
    const std::complex<double> seen = std::complex<double>(along.total()) * (1. / kBlock);
    const double noise = std::max(power - std::norm(seen), 1e-6 * power) * (1. / kBlock) + kTiny;

    const std::complex<double> surprise = seen - amplitude;
    if (fresh) variance = tone ? power : noise / kBlock;
    if (std::norm(surprise) > kJump * (variance + noise)) variance += std::norm(surprise);
    const double weight = 1 / (variance + noise), kept = noise * weight;
    amplitude += surprise * (variance * weight);

    const Phasors level = spread(Sample(amplitude));
    for (int v = 0; v < kBlock / kLanes; ++v) block[v] = block[v] - (tone ? shape[v] * level : level);

    variance = variance * kept + kForgetting * noise;
    if (tone) {
        const double strength = std::norm(amplitude) + variance;
        if (fresh) rate_variance = kSurveyError * strength;
        advance += covariance * weight * (surprise * std::conj(amplitude)).imag() / strength;
        rate_variance += kFrequencyWander * strength - covariance * covariance * weight;
        covariance *= kept;
        variance += 2 * covariance + rate_variance + kPhaseWander * strength;
        covariance += rate_variance;
        amplitude *= std::polar(1., advance);
    }
    fresh = false;
}

Conditioner::Conditioner() { spurs_.emplace_back(0); }

int Conditioner::clean(std::span<const Sample> in, Sample* out) {
    Ints invalid{};
    for (size_t first = 0; first + kBlock <= in.size(); first += kBlock) {
        Block block;
        for (int v = 0; v < kBlock / kLanes; ++v) {
            __builtin_prefetch(in.data() + first + 4 * kBlock + v * kLanes);
            const Phasors x = load_samples(&in[first + v * kLanes]);
            const Ints valid = abs(x.re) + abs(x.im) < kMaxAmplitude;  // false for NaN
            invalid += valid + 1;
            block[v] = {Floats(Ints(x.re) & valid), Floats(Ints(x.im) & valid)};
        }
        spurs_[0].cancel<false>(block);
        for (size_t i = 1; i < spurs_.size(); ++i) spurs_[i].cancel<true>(block);
        for (int v = 0; v < kBlock / kLanes; ++v) store_samples(out + first + v * kLanes, block[v]);
    }
    int count = 0;
    for (int lane = 0; lane < kLanes; ++lane) count += invalid[lane];
    return count;
}

void Conditioner::add_tone(double frequency) {
    if (drop_faded_tones() == kMaxTones)
        spurs_.erase(std::min_element(spurs_.begin() + 1, spurs_.end(), [](const Spur& a, const Spur& b) {
            return std::norm(a.amplitude) < std::norm(b.amplitude);
        }));
    spurs_.emplace_back(frequency);
}

int Conditioner::drop_faded_tones() {
    auto faded = [](const Spur& tone) { return std::norm(tone.amplitude) < kSignificant * tone.variance; };
    spurs_.erase(std::remove_if(spurs_.begin() + 1, spurs_.end(), faded), spurs_.end());
    return spurs_.size() - 1;
}

}  // namespace ssicd
