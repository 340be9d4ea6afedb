#include "dsss.hpp"

#include "approximations.hpp"
#include "plane.hpp"

namespace ssicd {
namespace {

constexpr int kChipSamples = 20;  // in one symbol
constexpr int kBlockSymbols = kMaxLanes;
constexpr int kEarlyTaps = 8, kPulseTaps = kChipSamples + 2 * kEarlyTaps;
constexpr int kPieceBlocks = 20;  // a piece has one pulse; over it, a clock at 40 ppm slips a quarter sample
constexpr int kMostSignals = 2;   // on top of each other
constexpr int kFitRounds = 4;

// The despread power at the best timing over its mean at all timings: 1 for other signals, and about 10 for
// this one alone.
constexpr float kDominantContrast = 3;
constexpr float kFaintContrast = 1.5f;  // over kFaintBlocks
constexpr int kFaintBlocks = 7;

/// Each sample is the mean of the chips during its time.
const auto kBarker = [] {
    constexpr int kChips[] = {1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1}, kCount = std::size(kChips);
    std::array<float, kChipSamples> code{};
    for (int i = 0; i < kChipSamples * kCount; ++i)
        code[i / kCount] += kChips[i / kChipSamples] / float(kCount);
    return code;
}();

using ByTiming = std::array<float, kChipSamples>;

/// The despread power of kBlockSymbols symbols at each timing. It reads one symbol more.
ByTiming despread_block(const Sample* samples) {
    constexpr int kFloats = 2 * kChipSamples * kBlockSymbols;
    const auto* parts = reinterpret_cast<const float*>(samples);
    float squares[kFloats];
    for (int i = 0; i < kFloats; i += kLanes) {
        Floats sums[2]{};
        unroll<kChipSamples>([&](auto j)
                                 SSICD_LAMBDA { sums[j % 2] += load(parts + i + 2 * j) * kBarker[j]; });
        store(squares + i, (sums[0] + sums[1]) * (sums[0] + sums[1]));
    }
    float folded[2 * kChipSamples]{};
    for (int i = 0; i < kFloats; i += 2 * kChipSamples)
        for (int j = 0; j < 2 * kChipSamples; ++j) folded[j] += squares[i + j];
    ByTiming power;
    float mean = 1e-30f;
    for (int j = 0; j < kChipSamples; ++j)
        mean += (power[j] = folded[2 * j] + folded[2 * j + 1]) / kChipSamples;
    for (float& one : power) one /= mean;
    return power;
}

int best_timing(const ByTiming& power) { return std::ranges::max_element(power) - power.begin(); }

/// The mean of each value's neighbourhood, up to a factor: a two-sided exponential window.
template <class T> std::vector<T> blurred(const std::vector<T>& values, float keep) {
    std::vector<T> sums(values.size());
    T running{};
    for (size_t k = 0; k < values.size(); ++k) sums[k] = running = running * keep + values[k];
    running = {};
    for (size_t k = values.size(); k-- > 0; running = (running + values[k]) * keep) sums[k] += running;
    return sums;
}

/// One stretch of one signal.
class DsssPiece {
  public:
    /// The first symbol begins at samples[first]. A symbol's worth of samples on both sides is used too.
    DsssPiece(std::span<Sample> samples, int first, int symbols)
        : samples_(samples.subspan(first - kChipSamples, (symbols + 2) * kChipSamples)),
          symbols_(symbols),
          padded_(round_up(symbols + 2, kMaxLanes)),
          heard_(kChipSamples, symbols + 2),
          residue_(kChipSamples, symbols + 2),
          sent_(1, symbols + 2),
          noise_(symbols),
          despread_(symbols),
          carrier_(symbols),
          doubt_(symbols) {
        double power = 1e-30;
        for (Sample x : samples_) power += std::norm(x) / double(samples_.size());
        size_ = std::sqrt(power);
        for (int k = 0; k < symbols + 2; ++k)
            for (int j = 0; j < kChipSamples; ++j)
                heard_.put(j, k, samples_[k * kChipSamples + j] * (1 / size_));
        std::ranges::copy(kBarker, pulse_.begin() + kEarlyTaps);
    }

    /// Returns how many of its symbols were there, and are now subtracted.
    int cancel() {
        int present = 0;
        subtract();
        for (int round = 0; round < kFitRounds; ++round) {
            despread();
            if (round == 0) acquire();
            else follow_carrier();
            if (!(present = decide())) return 0;
            subtract();
            fit_pulse();
            subtract();
        }
        for (int k = 0; k < symbols_ + 2; ++k)
            for (int j = 0; j < kChipSamples; ++j) samples_[k * kChipSamples + j] = residue_.at(j, k) * size_;
        return present;
    }

  private:
    /// Tap t of symbol k lies in the line phase(t) of the planes, at the row k + row(t).
    static int phase(int tap) { return (tap + kChipSamples - kEarlyTaps) % kChipSamples; }
    static int row(int tap) { return (tap + kChipSamples - kEarlyTaps) / kChipSamples; }

    float pulse_energy() const {
        float energy = 1e-12f;
        for (Sample tap : pulse_) energy += std::norm(tap);
        return energy;
    }

    /// Also measures the noise that is left at each symbol.
    void subtract() {
        residue_ = heard_;
        for (int tap = 0; tap < kPulseTaps; ++tap)
            for (int k = 0; k < padded_; k += kLanes)
                residue_.set(phase(tap), k,
                             residue_.get(phase(tap), k) - sent_.get(0, k - row(tap)) * spread(pulse_[tap]));
        Plane power(1, padded_);
        for (int k = 0; k < padded_; k += kLanes) {
            Floats sum{};
            for (int j = 0; j < kChipSamples; ++j) sum += norm(residue_.get(j, k));
            power.set(0, k, sum * (1.f / kChipSamples));
        }
        for (int k = 0; k < symbols_; ++k)
            noise_[k] = (power[0][k] + power[0][k + 1] + power[0][k + 2]) / 3 + 1e-5f;
    }

    /// Each symbol through the filter that is matched to the pulse, with its neighbours taken out.
    void despread() {
        const float scale = 1 / pulse_energy();
        for (int k = 0; k < symbols_; k += kLanes) {
            Phasors sum;
            for (int tap = 0; tap < kPulseTaps; ++tap)
                sum = sum + correlate(residue_.get(phase(tap), k + row(tap)), spread(pulse_[tap]));
            sum = sum * scale + sent_.get(0, k);
            for (int lane = 0; lane < std::min(kLanes, symbols_ - k); ++lane)
                despread_[k + lane] = {sum.re[lane], sum.im[lane]};
        }
    }

    /// The size and the carrier, before any symbol is known. A power of the symbols strips their modulation.
    void acquire() {
        const float energy = pulse_energy();
        float excess = 0, weights = 1e-12f;
        std::vector<Sample> stripped[2];
        for (int k = 0; k < symbols_; ++k) {
            const float power = std::norm(despread_[k]) + 1e-12f, floor = noise_[k] / energy;
            const float weight = std::min(power / floor, 6.f);
            const Sample square = despread_[k] * despread_[k] / power;
            stripped[0].push_back(square * weight), stripped[1].push_back(square * square * weight);
        }
        const auto lines = std::array{straighten(stripped[0]), straighten(stripped[1])};
        const bool is_qpsk = lines[1].coherence > 1.5f * lines[0].coherence;
        const int order = is_qpsk ? 4 : 2;
        const std::vector<Sample> mean = blurred(stripped[is_qpsk], .97f);
        double angle = 0;
        for (int k = 0; k < symbols_; ++k) {
            angle += wrap(std::arg(mean[k]) - angle);
            carrier_[k] = std::polar(1.f, float(wrap((angle + lines[is_qpsk].slope * k) / order)));
            const float presence = std::norm(mean[k]) / noise_[k];
            excess += presence * (std::norm(despread_[k]) - noise_[k] / energy), weights += presence;
        }
        const float size = std::sqrt(std::max(excess / weights, 1e-6f));
        for (Sample& tap : pulse_) tap *= size;
        for (Sample& symbol : despread_) symbol /= size;
    }

    struct Line {
        double slope;  // radians a symbol
        float coherence;
    };
    /// Takes the steady turn out of the values. Each longer lag refines what the last has found.
    Line straighten(std::vector<Sample>& values) const {
        double slope = 0;
        float coherence = 0;
        for (int lag = 1; lag < symbols_ / 3; lag *= 3) {
            Sample sum = 0;
            for (int k = lag; k < symbols_; ++k) sum += values[k] * std::conj(values[k - lag]);
            slope += wrap(std::arg(sum) - slope * lag) / lag;
            coherence += std::abs(sum);
        }
        const std::complex<double> step = std::polar(1., -slope);
        std::complex<double> turn = 1;
        for (Sample& value : values) value *= Sample(turn), turn *= step;
        return {slope, coherence};
    }

    void follow_carrier() {
        std::vector<Sample> left(symbols_);
        for (int k = 0; k < symbols_; ++k) left[k] = despread_[k] * std::conj(sent_.at(0, k)) / noise_[k];
        left = blurred(left, .96f);
        for (int k = 0; k < symbols_; ++k)
            if (const float size = std::norm(left[k]); size > 1e-12f)
                carrier_[k] *= left[k] / std::sqrt(size);
    }

    /// Finds where the signal is off, BPSK or QPSK, by Viterbi's algorithm, and takes each symbol's mean.
    int decide() {
        enum { kOff, kBpsk, kQpsk, kModes };
        constexpr float kChangeNats = 8;
        auto log_cosh = [](float x) {
            const float near = std::max(1 - std::abs(x) / 2.6f, 0.f);
            return std::abs(x) -
                   std::numbers::ln2_v<float> * (1 - near * near * near * (1 + .7f * (1 - near)));
        };
        auto soft_sign = [](float x) {
            return x = std::clamp(x, -3.f, 3.f), x * (27 + x * x) / (27 + 9 * x * x);
        };
        const float energy = pulse_energy();
        std::vector<Sample> scaled(symbols_);
        std::vector<std::array<uint8_t, kModes>> from(symbols_);
        std::array<float, kModes> scores{};
        for (int k = 0; k < symbols_; ++k) {
            const float precision = std::min(energy / (1.2f * noise_[k]), 12.f);
            const Sample x = scaled[k] = despread_[k] * std::conj(carrier_[k]) * precision;
            const float gains[] = {0, log_cosh(2 * x.real()) - precision,
                                   log_cosh(x.real() + x.imag()) + log_cosh(x.real() - x.imag()) - precision};
            const int leader = std::ranges::max_element(scores) - scores.begin();
            const float changed = scores[leader] - kChangeNats;
            for (int mode = 0; mode < kModes; ++mode) {
                from[k][mode] = scores[mode] >= changed ? mode : leader;
                scores[mode] = std::max(scores[mode], changed) + gains[mode];
            }
        }
        int present = 0;
        for (int k = symbols_ - 1, mode = std::ranges::max_element(scores) - scores.begin(); k >= 0;
             mode = from[k--][mode]) {
            const float re = scaled[k].real(), im = scaled[k].imag();
            const float one = soft_sign(re + im), other = soft_sign(re - im);
            const Sample mean = mode == kOff    ? 0
                                : mode == kBpsk ? soft_sign(2 * re)
                                                : Sample(one + other, one - other) * .5f;
            sent_.put(0, k, mean * carrier_[k]);
            doubt_[k] = mode == kOff ? 0 : 1 - std::norm(mean);
            present += mode != kOff;
        }
        return present;
    }

    /// Least squares. The symbols are scrambled, and so nearly orthogonal to their neighbours.
    void fit_pulse() {
        ComplexPlane weighted(1, padded_);
        float total = 1e-12f, doubt = 0;
        for (int k = 0; k < symbols_; ++k) {
            weighted.put(0, k, sent_.at(0, k) / noise_[k]);
            total += (std::norm(sent_.at(0, k)) + doubt_[k]) / noise_[k], doubt += doubt_[k] / noise_[k];
        }
        for (int tap = 0; tap < kPulseTaps; ++tap) {
            PhasorSum sum;
            for_vectors(padded_, [&](unsigned k) SSICD_LAMBDA {
                sum.add(k, correlate(residue_.get(phase(tap), k + row(tap)), weighted.get(0, k)));
            });
            pulse_[tap] += (sum.total() - pulse_[tap] * doubt) / total;
        }
    }

    const std::span<Sample> samples_;
    const int symbols_, padded_;
    float size_;                    // of the samples, which the planes hold at unit power
    ComplexPlane heard_, residue_;  // [sample within a symbol][symbol], from one symbol before the first
    ComplexPlane sent_;             // the mean of each symbol, with its carrier
    std::array<Sample, kPulseTaps> pulse_{};
    std::vector<float> noise_;
    std::vector<Sample> despread_, carrier_;
    std::vector<float> doubt_;  // the variance of each symbol
};

/// For each block of symbols: the timing of the signal in and around it, or -1 if there is none.
std::vector<int> find_timings(std::span<const Sample> samples) {
    const int blocks = (int(samples.size()) / kChipSamples - 1) / kBlockSymbols;
    std::vector<ByTiming> powers;
    for (int block = 0; block < blocks; ++block)
        powers.push_back(despread_block(&samples[block * kBlockSymbols * kChipSamples]));
    std::vector<int> timings(powers.size(), -1);
    for (int block = 0; block < blocks; ++block) {
        ByTiming sum{};
        const int first = std::max(block - kFaintBlocks / 2, 0),
                  end = std::min(block + kFaintBlocks / 2 + 1, blocks);
        for (int other = first; other < end; ++other)
            for (int j = 0; j < kChipSamples; ++j) sum[j] += powers[other][j] - 1;
        if (const int best = best_timing(sum); sum[best] > (kFaintContrast - 1) * kFaintBlocks)
            timings[block] = best;
    }
    return timings;
}

/// By how much one timing is later than another, from -10 to 9.
int timing_difference(int one, int other) {
    return (one - other + 3 * kChipSamples / 2) % kChipSamples - kChipSamples / 2;
}

int cancel_strongest(std::span<Sample> samples) {
    constexpr int kSameSignal = 4, kBridge = 6, kMargin = 3;  // samples, blocks and blocks
    const std::vector<int> timings = find_timings(samples);
    const int blocks = timings.size(), block_samples = kBlockSymbols * kChipSamples;
    int cancelled = 0;
    for (int block = 0; block < blocks; ++block) {
        if (timings[block] < 0) continue;
        int last = block, seen = 1;
        for (int next = block + 1; next < blocks && next <= last + kBridge; ++next)
            if (timings[next] >= 0 &&
                std::abs(timing_difference(timings[next], timings[last])) <= kSameSignal)
                last = next, ++seen;
        if (seen < 3) continue;

        int at = std::max((block - kMargin) * block_samples, kChipSamples) + timings[block];
        const int end = std::min<int>((last + 1 + kMargin) * block_samples, samples.size() - kChipSamples);
        for (int pieces = (end - at) / (kPieceBlocks * block_samples) + 1; pieces > 0; --pieces) {
            const int middle =
                timings[std::clamp((at + (end - at) / pieces / 2) / block_samples, block, last)];
            if (const int slip = timing_difference(middle, at % kChipSamples);
                middle >= 0 && std::abs(slip) <= kSameSignal)
                at = std::max(at + slip, kChipSamples);
            const int symbols = (end - at) / kChipSamples / pieces;
            if (symbols < kBlockSymbols) break;
            cancelled += DsssPiece(samples, at, symbols).cancel();
            at += symbols * kChipSamples;
        }
        block = last;
    }
    return cancelled;
}

}  // namespace

bool is_dsss(const Sample* samples) {
    const ByTiming first = despread_block(samples);
    const int timing = best_timing(first);
    return first[timing] > kDominantContrast &&
           despread_block(samples + kBlockSymbols * kChipSamples)[timing] > kDominantContrast;
}

int cancel_dsss(std::span<Sample> samples) {
    int total = 0;
    for (int pass = 0, cancelled = 1; pass < kMostSignals && cancelled; ++pass)
        total += cancelled = cancel_strongest(samples);
    return total;
}

}  // namespace ssicd
