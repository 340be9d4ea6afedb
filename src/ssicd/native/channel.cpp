#include "channel.hpp"

namespace ssicd {
namespace {

constexpr float kNoiseFloor = 1e-6f;  // of the frame's power
constexpr float kOutlier = 12;        // times the median noise; chance gets there once in 4,000

/// The mean delay, as radians from one subcarrier to the next. Wider spacings refine it.
double phase_slope(const Carriers& carriers, const Response& response) {
    std::array<Sample, kFft> by_number{};
    for (size_t c = 0; c < carriers.numbers.size(); ++c) by_number[carriers.numbers[c] + kFft / 2] = response[c];
    double slope = 0, neighbours = 0;
    for (int spacing : {1, 4, 16}) {
        Sample sum = 0;
        for (int k = spacing; k < kFft; ++k) sum += by_number[k] * std::conj(by_number[k - spacing]);
        const double coherence = std::norm(sum) / ((kFft - 12. - spacing) * (kFft - 12. - spacing));
        if (spacing == 1) neighbours = coherence;
        if (coherence < .4 * neighbours) break;
        slope += wrap(std::arg(sum) - slope * spacing) / spacing;
    }
    return slope;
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
    Response delay;
    for (int c = 0; c < count; ++c) angle[c] = slope * carriers.numbers[c];
    for (int c = 0; c < kFft; c += kLanes) store_samples(&delay[c], unit(load(angle + c)));

    // The basis is orthonormal, so the error of each coefficient has the same variance.
    float re[kFft]{}, im[kFft]{}, power = 0;
    for (int c = 0; c < count; ++c) {
        const Sample centred = response[c] * std::conj(delay[c]);
        power += std::norm(centred) / count;
        const float* row = carriers.basis[c].data();
        for (int i = 0; i < count; ++i) re[i] += row[i] * centred.real(), im[i] += row[i] * centred.imag();
    }
    power = std::max(power - variance, .1f * variance);

    const float* best = nullptr;
    double least = 0;
    for (const auto& profile : carriers.profiles) {
        double misfit = 0, volume = 1;  // -log likelihood = misfit + log(volume)
        for (int i = 0; i < count; ++i) {
            const float expected = (power * profile[i] + variance) / (power + variance);
            misfit += (re[i] * re[i] + im[i] * im[i]) / expected;
            volume *= std::max(expected, 1e-5f);
        }
        const double cost = misfit / (power + variance) + std::log(volume);
        if (!best || cost < least) least = cost, best = profile.data();
    }

    for (int i = 0; i < kFft; ++i) {
        const float keep = i < count ? power * best[i] / (power * best[i] + variance) : 0;
        re[i] *= keep, im[i] *= keep;
    }
    for (int c = 0; c < count; ++c) {
        float row[kFft]{};
        std::ranges::copy(carriers.basis[c], row);
        PhasorSum sum;
        for_vectors(kFft, [&](unsigned i) SSICD_LAMBDA { sum.add(i, Phasors{load(re + i), load(im + i)} * load(row + i)); });
        response[c] = sum.total() * delay[c];
    }
}

Channel estimate_channel(const Layout& layout, const Batch& training) {
    const int count = layout.carrier_count();
    Channel channel;

    PerCarrier noise, sorted;
    for (int c = 0; c < count; ++c) {
        const Phasors& x = training[layout.bin(c)];
        sorted[c] = noise[c] = std::norm(lane(x, 0) - lane(x, 1)) / 2;
    }
    std::nth_element(sorted.begin(), sorted.begin() + count / 2, sorted.begin() + count);
    const float limit = kOutlier * sorted[count / 2] + kNoiseFloor;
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
                    lane(training[layout.bin(c)], 2 + symbol) * (weight * layout.carriers.training[c]);
            variance += weight * weight * channel.noise;
            ++symbol;
        }
        smooth(layout.carriers, variance, channel.response[stream]);
    }
    channel.sum_gains(count);
    return channel;
}

}  // namespace ssicd
