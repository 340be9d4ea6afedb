#include "channel.hpp"

#include "approximations.hpp"

namespace ssicd {
namespace {

constexpr float kNoiseFloor = 1e-6f;  // of the frame's power
constexpr float kOutlier = 12;        // times the median noise; chance gets there once in 4,000

/// The mean delay, as radians from one subcarrier to the next. Wider spacings refine it.
double phase_slope(const Carriers& carriers, const Response& response) {
    std::array<Sample, kFft + 16> by_number{};
    for (size_t c = 0; c < carriers.numbers.size(); ++c)
        by_number[carriers.numbers[c] + kFft / 2] = response[c];
    double slope = 0, neighbours = 0;
    for (int spacing : {1, 4, 16}) {
        const Sample sum = autocorrelation(by_number.data(), kFft, spacing);
        const double coherence = std::norm(sum) / ((kFft - 12. - spacing) * (kFft - 12. - spacing));
        if (spacing == 1) neighbours = coherence;
        if (coherence < .4 * neighbours) break;
        slope += wrap(std::arg(sum) - slope * spacing) / spacing;
    }
    return slope;
}

using Vector = std::array<Phasors, kFft / kLanes>;

/// The sum of the rows, each times its element of x.
Vector multiply(const std::vector<Carriers::Row>& rows, const Vector& x) {
    Vector sum;
    for (size_t i = 0; i < rows.size(); ++i) {
        const Phasors element = spread({x[i / kLanes].re[i % kLanes], x[i / kLanes].im[i % kLanes]});
        unroll<kFft / kLanes>([&](auto v) SSICD_LAMBDA { sum[v] = sum[v] + element * rows[i][v]; });
    }
    return sum;
}

Sample lane(const Phasors& x, int index) { return {x.re[index], x.im[index]}; }

}  // namespace

void Channel::sum_gains(int carriers) {
    mean_gain = 1e-12f;
    for (int c = 0; c < carriers; ++c) {
        gain[c] = std::norm(response[0][c]) + std::norm(response[1][c]) + 1e-12f;
        mean_gain += gain[c] / carriers;
    }
}

void smooth(const Carriers& carriers, float variance, Response& response) {
    const int count = carriers.numbers.size();
    const float slope = phase_slope(carriers, response);
    float angle[kFft]{};
    for (int c = 0; c < count; ++c) angle[c] = slope * carriers.numbers[c];
    Vector delay, centred;
    Sum energy;
    for_vectors(kFft, [&](unsigned c) SSICD_LAMBDA {
        delay[c / kLanes] = unit(load(angle + c));
        centred[c / kLanes] = correlate(load_samples(&response[c]), delay[c / kLanes]);
        energy.add(c, norm(centred[c / kLanes]));
    });
    const float power = std::max(energy.total() / count - variance, .1f * variance);

    // The basis is orthonormal, so the error of each coefficient has the same variance.
    Vector coefficients = multiply(carriers.by_carrier, centred);
    const Carriers::Row* best = nullptr;
    float least = 0;
    for (const Carriers::Row& profile : carriers.profiles) {
        Sum cost;  // minus the log-likelihood
        for_vectors(kFft, [&](unsigned i) SSICD_LAMBDA {
            const Floats expected = power * profile[i / kLanes] + variance;
            cost.add(i, norm(coefficients[i / kLanes]) / expected + rough_log(expected));
        });
        if (const float total = cost.total(); !best || total < least) least = total, best = &profile;
    }
    for (int v = 0; v < kFft / kLanes; ++v)
        coefficients[v] = coefficients[v] * (power * (*best)[v] / (power * (*best)[v] + variance));
    const Vector smoothed = multiply(carriers.by_vector, coefficients);
    for (int v = 0; v < kFft / kLanes; ++v) store_samples(&response[v * kLanes], smoothed[v] * delay[v]);
}

float median(const PerCarrier& values, int count) {
    // The greatest value that has at most half of them below it.
    float result = 0;
    for (int first = 0; first < count; first += kLanes) {
        const Floats candidates = load(&values[first]);
        Ints below{};
        for (int c = 0; c < count; ++c) below -= values[c] < candidates;
        const Floats fit = below <= count / 2 && lane_numbers<Ints>() < count - first ? candidates : Floats{};
        for (int lane = 0; lane < kLanes; ++lane) result = std::max(result, fit[lane]);
    }
    return result;
}

Channel estimate_channel(const Layout& layout, const Batch& training) {
    const int count = layout.carrier_count();
    Channel channel;

    PerCarrier noise{};
    for (int c = 0; c < count; ++c) {
        const Phasors& x = training[layout.place(c)];
        noise[c] = std::norm(lane(x, 0) - lane(x, 1)) / 2;
    }
    const float limit = kOutlier * median(noise, count) + kNoiseFloor;
    channel.noise = kNoiseFloor;
    for (int c = 0; c < count; ++c) channel.noise += std::min(noise[c], limit) / count;
    for (int p = 0; p < kPilots; ++p) {
        const float own = noise[layout.pilots[p]];
        channel.pilot_trust[p] = own > limit ? channel.noise / own : 1;
    }

    for (int offset : layout.training_symbols) channel.time += float(offset) / layout.training_symbols.size();
    for (int stream = 0; stream < layout.streams(); ++stream) {
        float variance = 0;
        for (int symbol = 0; float weight : layout.training_weights[stream]) {
            for (int c = 0; c < count; ++c)
                channel.response[stream][c] +=
                    lane(training[layout.place(c)], 2 + symbol) * (weight * layout.carriers.training[c]);
            variance += weight * weight * channel.noise;
            ++symbol;
        }
        smooth(layout.carriers, variance, channel.response[stream]);
    }
    channel.sum_gains(count);
    return channel;
}

}  // namespace ssicd
