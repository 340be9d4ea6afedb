#include "demodulator.hpp"

#include "calibration.hpp"
#include "phase_noise.hpp"
#include "tracker.hpp"
#include "window.hpp"

namespace ssicd {
namespace {

constexpr double kMaxUnslipped = .75;  // samples of drift that the windows need not follow

}  // namespace

Channel train(std::span<const Sample> samples, const Correction& correction, const Layout& layout) {
    const int origin = correction.origin - window_lead(layout);
    const int windows[] = {origin + layout.noise_symbols[0], origin + layout.noise_symbols[1],
                           origin + layout.training_symbols.front(), origin + layout.training_symbols.back()};
    thread_local Batch batch;
    transform(samples, windows, correction, &batch);
    return estimate_channel(layout, batch);
}

Quality demodulate(std::span<const Sample> samples, const Correction& correction, Channel& channel,
                   const Layout& layout, int symbols, Llr* llrs, std::span<const Sample> points) {
    const int batch_count = round_up(symbols, kLanes) / kLanes;
    thread_local std::vector<Batch> batch_buffer;
    thread_local std::vector<Errors> error_buffer;
    Batch* batches = scratch(batch_buffer, batch_count);
    Errors* errors = scratch(error_buffer, batch_count);

    Tracker tracker(layout, channel, symbols);
    const int shift = window_shift(samples, correction, layout, channel, symbols);
    Series slips(batch_count * kLanes, shift);
    std::vector<int> windows(symbols);
    auto read_symbols = [&](double clock_offset) {
        for (int n = 0; n < symbols; ++n) {
            if (clock_offset != 0)
                slips[n] = shift + std::rint(-clock_offset * (layout.symbol_offset(n) - channel.time));
            windows[n] = correction.origin + layout.symbol_offset(n) - window_lead(layout) + int(slips[n]);
        }
        transform(samples, windows, correction, batches);
        tracker.measure(batches, slips);
        return tracker.clock_offset();
    };
    Quality quality{};
    quality.clock_offset = read_symbols(0);
    if (std::abs(quality.clock_offset) * layout.symbol_offset(symbols) > kMaxUnslipped)
        quality.clock_offset = read_symbols(quality.clock_offset);
    const Tracker::Track track = tracker.correct(batches, quality.clock_offset, slips);
    quality.frequency = correction.frequency + track.frequency;
    if (is_worth_removing(track.jitter, track.noise / channel.mean_gain, layout))
        remove_phase_noise(layout, channel, batches, symbols, track.jitter, track.noise);
    if (!points.empty()) channel = calibrate(layout, channel, points, batches);

    const Equaliser equaliser(layout, channel);
    if (layout.either_axis)
        quality.turned = equaliser.align_axis(batches[0]) & ((1 << std::min(symbols, 4)) - 1);
    for (int b = 0; b < batch_count; ++b) {
        for (int p = 0; p < kPilots; ++p) {
            const int carrier = layout.pilots[p];
            errors[b][carrier] =
                norm(batches[b][layout.place(carrier)] - tracker.expected_pilot(p, b * kLanes));
        }
        equaliser.apply(batches[b], errors[b]);
    }
    const Noise noise = estimate_noise(layout, channel, errors, symbols);
    PerCarrier& strength = quality.strength;
    for (int c = 0; c < kFft; ++c) strength[c] = channel.gain[c] / noise.excess[c];
    for (int b = 0, n = 0; b < batch_count; ++b, n += kLanes)
        demap(layout, batches[b], strength, load(&noise.by_symbol[n]), symbols - n,
              llrs + n * layout.order.size());

    for (int n = 0; n < symbols; ++n) quality.noise += noise.by_symbol[n] / symbols;
    quality.snr = channel.mean_gain * layout.carrier_count() / (kFft * quality.noise);
    return quality;
}

}  // namespace ssicd
