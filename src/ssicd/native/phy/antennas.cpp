#include "antennas.hpp"

#include "approximations.hpp"
#include "demapper.hpp"

namespace ssicd {
namespace {

constexpr int kNearBins = 4;          // on each side, over which an interferer's direction changes little
constexpr float kWorthNulling = .8f;  // the most of the second antenna's noise that may be left
constexpr float kInterfered = 2;      // a symbol's power over the noise
constexpr float kBlindCells = 120, kDecidedCells = 16;     // that an estimate of the canceller's weight needs
constexpr int kMostBlindReach = 4, kMostDecidedReach = 2;  // carriers of the short FFT, on each side
constexpr int kDecidedRounds = 3;

/// The least-squares ratio of two signals around one index, from their products and the second's power.
Sample ratio_around(std::span<const Sample> products, std::span<const float> powers, int at, int reach,
                    bool without_own = false) {
    Sample product = 0;
    float power = 1e-20f;
    for (int i = std::max(at - reach, 0); i <= std::min<int>(at + reach, powers.size() - 1); ++i)
        if (i != at || !without_own) product += products[i], power += powers[i];
    return product / power;
}

/// A channel of one stream with this response, and with all else as the two antennas have it.
Channel merged(const Layout& layout, std::span<const Channel, 2> channels, const Response& response) {
    Channel channel = channels[0];
    channel.streams = 1, channel.response = {response, Response{}};
    channel.noise = (channels[0].noise + channels[1].noise) / 2;
    for (int p = 0; p < layout.pilot_count(); ++p)
        channel.pilot_trust[p] = std::min(channels[0].pilot_trust[p], channels[1].pilot_trust[p]);
    channel.sum_gains(layout.carrier_count());
    return channel;
}

/// Finds the weight of the sidelobe canceller for each carrier.
class Canceller {
  public:
    /// `rest` is 0 in the symbols that do not count.
    Canceller(const Layout& layout, const Channel& channel, Grid wanted, Grid rest)
        : layout_(layout),
          channel_(channel),
          wanted_(wanted),
          rest_(rest),
          products_(layout.carrier_count()),
          powers_(layout.carrier_count()) {
        for (int c = 0; c < layout.carrier_count(); ++c) {
            PhasorSum product;
            Sum power;
            for (int b = 0, place = layout.place(c); b < wanted.count; ++b) {
                product.add(b * kLanes, correlate(wanted[b][place], rest[b][place]));
                power.add(b * kLanes, norm(rest[b][place]));
            }
            products_[c] = product.total(), powers_[c] = power.total();
        }
    }

    /// Takes the wanted signal for noise. That would cancel the signal itself where some of it has leaked
    /// into `rest`, so a weight is kept only if it brings the points nearer to the constellation.
    void start_blindly(int reach) {
        for (int c = 0; c < layout_.carrier_count(); ++c)
            if (const Sample weight = ratio_around(products_, powers_, c, reach);
                decide(c, weight).error < decide(c, 0).error)
                weights[c] = weight;
    }

    /// Takes the wanted signal out first, as the present weights let it be decided.
    void refine(int reach) {
        for (int c = 0; c < layout_.carrier_count(); ++c)
            products_[c] = decide(c, weights[c]).product + weights[c] * powers_[c];
        for (int c = 0; c < layout_.carrier_count(); ++c)
            weights[c] = ratio_around(products_, powers_, c, reach);
    }

    Response weights{};

  private:
    struct Miss {
        Sample product;  // with `rest`
        float error;
    };

    Miss decide(int c, Sample weight) const {
        const int pilot = std::ranges::find(layout_.pilots, c) - layout_.pilots.begin();
        const float spacing = half_spacing(layout_.bits), last = (1 << (layout_.bits + 1) / 2) - 1;
        const Phasors step = spread(channel_.response[0][c] * spacing);
        auto nearest = [&](Floats x) { return clamp(2.f * round(.5f * (x - 1.f)) + 1.f, -last, last); };
        PhasorSum product;
        Sum error;
        for (int b = 0, n = 0; b < wanted_.count; ++b, n += kLanes) {
            const Phasors other = rest_[b][layout_.place(c)],
                          heard = wanted_[b][layout_.place(c)] - other * spread(weight);
            const Phasors z = correlate(heard, step) * (1 / (channel_.gain[c] * spacing * spacing));
            const Phasors sent =
                pilot < layout_.pilot_count()
                    ? expected_pilot(layout_, channel_, pilot, n)
                    : step * Phasors{nearest(z.re), layout_.bits > 1 ? nearest(z.im) : Floats{}};
            product.add(n, correlate(heard - sent, other));
            error.add(n, norm(heard - sent) * where(norm(other) > 0));
        }
        return {product.total(), error.total()};
    }

    const Layout& layout_;
    const Channel& channel_;
    const Grid wanted_, rest_;
    std::vector<Sample> products_;
    std::vector<float> powers_;
};

}  // namespace

Whitener::Whitener(const Layout& layout, Training& first, Training& second) {
    const int lowest = layout.coarse(0),
              count = std::max(layout.coarse(layout.carrier_count() - 1) + 1 - lowest, 1);
    const Sample *ours = &first.noise[lowest], *theirs = &second.noise[lowest];
    std::vector<Sample> products(count);
    std::vector<float> powers(count);
    for (int i = 0; i < count; ++i)
        products[i] = theirs[i] * std::conj(ours[i]), powers[i] = std::norm(ours[i]);

    // Each bin is predicted from the others alone, so that a fit to mere chance shows no gain.
    PerCarrier left{}, own{};
    float least = 0;
    for (int i = 0; i < count; ++i) own[i] = powers[i], least += left[i] = std::norm(theirs[i]);
    for (const int reach : {kFft, kNearBins}) {
        PerCarrier errors{};
        float total = 0;
        for (int i = 0; i < count; ++i)
            total += errors[i] =
                std::norm(theirs[i] - ours[i] * ratio_around(products, powers, i, reach, true));
        if (!(total < kWorthNulling * least)) continue;
        least = total, left = errors, hears_interferer_ = true;
        for (int i = 0; i < count; ++i) shared_[lowest + i] = ratio_around(products, powers, i, reach);
    }
    const float noise[] = {UsualNoise(own, count).mean, UsualNoise(left, count).mean};
    for (int a : {0, 1}) scales_[a] = std::sqrt(std::max(noise[0], noise[1]) / noise[a]);

    auto whiten = [&](Sample& one, Sample& other, int bin) {
        other = (other - one * shared_[bin]) * scales_[1], one *= scales_[0];
    };
    for (int bin = 0; bin < kFft; ++bin) whiten(first.noise[bin], second.noise[bin], bin);
    for (int stream = 0; stream < layout.streams(); ++stream)
        for (int c : layout.carriers.trained)
            whiten(first.raw[stream][c], second.raw[stream][c], layout.coarse(c));
}

void Whitener::apply(const Layout& layout, Grid first, Grid second) const {
    for (int c = 0; c < layout.carrier_count(); ++c) {
        const Phasors shared = spread(shared_[layout.coarse(c)]);
        for (int b = 0; b < first.count; ++b) {
            Phasors &one = first[b][layout.place(c)], &other = second[b][layout.place(c)];
            other = (other - one * shared) * scales_[1], one = one * scales_[0];
        }
    }
}

// The result keeps the channel's mean delay. Its windows then lie as the antennas' do, and an interferer's
// ratio between the two grids changes slowly from one carrier to the next.
Channel steer(const Layout& layout, std::span<const Channel, 2> channels, Grid first, Grid second) {
    const Channel& stronger = channels[channels[1].mean_gain > channels[0].mean_gain];
    const float slope = phase_slope(layout.all_trained, stronger.response[0]);
    const Sample step = std::polar(1.f, slope);
    int k = layout.carriers.numbers[0];
    Sample delay = std::polar(1.f, slope * k);
    Response response{};
    for (int c = 0; c < layout.carrier_count(); ++c) {
        for (; k < layout.carriers.numbers[c]; ++k) delay *= step;
        const float size = std::sqrt(channels[0].gain[c] + channels[1].gain[c]);
        response[c] = delay * size;
        const Phasors h0 = spread(channels[0].response[0][c] * std::conj(delay) / size);
        const Phasors h1 = spread(channels[1].response[0][c] * std::conj(delay) / size);
        for (int b = 0; b < first.count; ++b) {
            const Phasors one = first[b][layout.place(c)], other = second[b][layout.place(c)];
            first[b][layout.place(c)] = correlate(one, h0) + correlate(other, h1);
            second[b][layout.place(c)] = other * h0 - one * h1;
        }
    }
    return merged(layout, channels, response);
}

void null_interferer(const Layout& layout, const Channel& channel, Grid wanted, Grid rest, int symbols,
                     bool throughout) {
    Sum hit;
    for (int b = 0, n = 0; b < rest.count; ++b, n += kLanes) {
        Floats power = splat(1e-20f);
        for (int place : layout.carriers.places) power += norm(rest[b][place]);
        Floats gate = throughout
                          ? splat(1.f)
                          : max(1.f - kInterfered * channel.noise * layout.carrier_count() / power, Floats{});
        gate *= where(lane_numbers<Ints>() < symbols - n);
        for (int place : layout.carriers.places) rest[b][place] = rest[b][place] * gate;
        hit.add(n, gate);
    }
    if (hit.total() < .5f) return;
    auto reach = [&](float cells, int most) {
        return std::min(int(cells / (2 * hit.total())), most * layout.fft() / kFft);
    };
    Canceller canceller(layout, channel, wanted, rest);
    if (!throughout) canceller.start_blindly(reach(kBlindCells, kMostBlindReach));
    for (int round = 0; round < kDecidedRounds; ++round)
        canceller.refine(reach(kDecidedCells, kMostDecidedReach));
    for (int c = 0; c < layout.carrier_count(); ++c)
        for (int b = 0, place = layout.place(c); b < wanted.count; ++b)
            wanted[b][place] = wanted[b][place] - rest[b][place] * spread(canceller.weights[c]);
}

std::vector<Channel> separate(const Layout& layout, std::span<const Channel, 2> channels,
                              std::span<const Grid, 2> grids) {
    const Floats alternate = (lane_numbers<Ints>() & 1) != 0 ? splat(-1.f) : splat(1.f);
    const float noise = (channels[0].noise + channels[1].noise) / 2;
    std::array<Response, 2> responses{};
    for (int c : layout.data) {
        auto h = [&](int antenna, int stream) { return channels[antenna].response[stream][c]; };
        const int place = layout.place(c);
        if (layout.spatial_streams == 1) {
            const float size = std::sqrt(channels[0].gain[c] + channels[1].gain[c]);
            responses[0][c] = size;
            for (int b = 0; b < grids[0].count; ++b)
                grids[0][b][place] = (undo_alamouti(grids[0][b][place], h(0, 0), h(0, 1), alternate) +
                                      undo_alamouti(grids[1][b][place], h(1, 0), h(1, 1), alternate)) *
                                     (1 / size);
            continue;
        }
        Sample filters[2][2];  // [stream][antenna]
        for (const int own : {0, 1}) {
            const int other = 1 - own;
            const Sample along = (h(0, own) * std::conj(h(0, other)) + h(1, own) * std::conj(h(1, other))) /
                                 (std::norm(h(0, other)) + std::norm(h(1, other)) + noise);
            float gain = 0;
            for (int a : {0, 1})
                gain += ((filters[own][a] = h(a, own) - along * h(a, other)) * std::conj(h(a, own))).real();
            const float size = std::sqrt(std::max(gain, 1e-12f));
            responses[own][c] = size, filters[own][0] /= size, filters[own][1] /= size;
        }
        for (int b = 0; b < grids[0].count; ++b) {
            const Phasors one = grids[0][b][place], other = grids[1][b][place];
            for (int s : {0, 1})
                grids[s][b][place] =
                    correlate(one, spread(filters[s][0])) + correlate(other, spread(filters[s][1]));
        }
    }

    // From here on the pilots only show the noise, so each grid keeps what its antenna has heard of that.
    std::vector<Channel> streams;
    for (int s = 0; s < layout.spatial_streams; ++s) {
        for (int p = 0; p < layout.pilot_count(); ++p)
            for (int b = 0, place = layout.place(layout.pilots[p]); b < grids[s].count; ++b)
                grids[s][b][place] = grids[s][b][place] - expected_pilot(layout, channels[s], p, b * kLanes);
        streams.push_back(merged(layout, channels, responses[s]));
    }
    return streams;
}

}  // namespace ssicd
