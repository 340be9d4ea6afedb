// The Python face of the 802.11 receiver's parts.
#include "binding.hpp"
#include "filter.hpp"
#include "scanner.hpp"

namespace ssicd {
namespace {

void bind_layout(nb::module_& m) {
    using Row = std::vector<float>;
    using Matrix = std::vector<Row>;
    using Indices = std::vector<int>;
    m.attr("MAX_SYMBOLS") = kMaxSymbols;
    m.attr("ERROR_SHARE_SIZE") = NoiseScale::kTableSize;
    m.attr("ERROR_SHARE_CENTRE") = NoiseScale::kTableCentre;

    nb::class_<Carriers>(m, "Carriers")
        .def(nb::init<Indices, Row, Matrix, Matrix>(), "numbers"_a, "training"_a, "basis"_a, "profiles"_a);

    nb::class_<Layout>(m, "Layout")
        .def(
            "__init__",
            [](Layout* self, const Carriers& carriers, Indices pilots, Indices data,
               std::array<int, 2> noise_symbols, Indices training_symbols, Matrix training_weights,
               int first_symbol, int guard, std::vector<Matrix> pilot_values, int bits, bool either_axis,
               Indices order, Row error_share) {
                Layout layout{carriers,         pilots,       data,       noise_symbols, training_symbols,
                              training_weights, first_symbol, guard,      pilot_values,  bits,
                              either_axis,      order,        error_share};
                layout.complete();
                new (self) Layout(std::move(layout));
            },
            nb::keep_alive<1, 2>(), nb::kw_only(), "carriers"_a, "pilots"_a, "data"_a, "noise_symbols"_a,
            "training_symbols"_a, "training_weights"_a, "first_symbol"_a, "guard"_a, "pilot_values"_a,
            "bits"_a, "either_axis"_a, "order"_a, "error_share"_a);
}

Quality demodulate_again(const Snapshot& kept, Samples points, Channel& channel, std::span<Llr> llrs) {
    require(points.size() == kept.symbols * kept.layout.data.size(), "need a point for each data carrier");
    require(llrs.size() == kept.symbols * kept.layout.order.size(), "need room for every LLR");
    return demodulate(kept.samples, kept.correction, channel = kept.channel, kept.layout, kept.symbols,
                      llrs.data(), points);
}

/// For samples of about unit power.
Correction correction_at(Samples samples, int start, double frequency) {
    require(samples.size() >= kFft && 0 <= start && size_t(start) < samples.size(),
            "the frame starts outside the samples");
    return {start, frequency, 1, 0};
}

void bind_filter(nb::module_& m) {
    nb::class_<Sent>(m, "Sent")
        .def(nb::init<Samples, int, int>())
        .def(
            "filter",
            [](const Sent& sent, Samples taps, std::span<Sample> heard) {
                require(taps.size() == sent.unknowns() && heard.size() == sent.length(), "wrong sizes");
                sent.filter(taps.data(), heard.data());
            },
            Unlocked())
        .def(
            "fit",
            [](const Sent& sent, Samples heard, const std::vector<std::pair<int, float>>& blocks,
               std::span<Sample> normal, std::span<Sample> matched) {
                require(heard.size() == sent.length() && matched.size() == sent.unknowns() &&
                            normal.size() == sent.unknowns() * sent.unknowns(),
                        "wrong sizes");
                for (const auto& [block, weight] : blocks)
                    require(size_t(block) < heard.size() / Sent::kBlock, "no such block");
                sent.fit(heard.data(), blocks, normal.data(), matched.data());
            },
            Unlocked());
}

/// The scanner's steps, on samples that the caller holds.
void bind_steps(nb::module_& m) {
    nb::class_<Detector>(m, "Detector")
        .def("__init__",
             [](Detector* self, Samples long_symbol) {
                 require(long_symbol.size() == kFft, "need 64 samples");
                 new (self) Detector(long_symbol);
             })
        .def(
            "find_all",
            [](const Detector& detector, Samples samples) {
                std::vector<std::pair<int, double>> found;
                for (int from = Detector::kLookBehind;;) {
                    const auto [preamble, trigger] = detector.find(samples, from);
                    if (!preamble) return found;
                    found.emplace_back(preamble->start, preamble->frequency);
                    from = trigger + Detector::kStride;
                }
            },
            Unlocked());

    m.def("demodulate_header", [](Samples samples, int start, double frequency, const Layout& layout) {
        Channel channel;
        const SoftHeader header =
            demodulate_header(samples, correction_at(samples, start, frequency), layout, channel);
        return std::pair(header.turned, to_bytes(std::span(header.llrs)));
    });

    m.def("decode_header", [](unsigned turned, Llrs llrs) {
        SoftHeader header{{}, turned};
        require(llrs.size() == header.llrs.size(), "need the LLRs of three symbols");
        std::ranges::transform(llrs, header.llrs.begin(),
                               [](int llr) { return std::clamp<int>(llr, -kLlrMax, kLlrMax); });
        return decode_header(header).as_tuple();
    });

    m.def(
        "read_field",
        [](Samples samples, int start, double frequency, const Field& field, Samples points,
           std::span<Llr> llrs) {
            const Layout& layout = field.layout;
            require(points.empty() || points.size() == field.symbols * layout.data.size(),
                    "need a point for each data carrier");
            require(llrs.size() == field.symbols * layout.order.size(), "need room for every LLR");
            const Correction correction = correction_at(samples, start, frequency);
            Channel channel = train(samples, correction, layout);
            const Quality quality =
                demodulate(samples, correction, channel, layout, field.symbols, llrs.data(), points);
            return std::pair(quality.snr, quality.clock_offset);
        },
        "samples"_a, "start"_a, "frequency"_a, "field"_a, "points"_a.none(), "llrs"_a, Unlocked());
}

void bind_fields(nb::module_& m) {
    nb::class_<Field>(m, "Field")
        .def(nb::init<const Layout&, int, const PayloadCode&, bool>(), nb::keep_alive<1, 2>(),
             nb::keep_alive<1, 4>());

    nb::class_<Snapshot>(m, "Snapshot")
        .def_prop_ro("size",
                     [](const Snapshot& kept) { return sizeof kept + kept.samples.size() * sizeof(Sample); })
        .def(
            "demodulate",
            [](const Snapshot& kept, Samples points, std::span<Llr> llrs) {
                Channel channel;
                demodulate_again(kept, points, channel, llrs);
            },
            Unlocked())
        .def("sound", [](const Snapshot& kept, Samples points) {
            Channel channel;
            std::vector<Llr> llrs(kept.symbols * kept.layout.order.size());
            Quality quality = demodulate_again(kept, points, channel, llrs);
            const int count = kept.layout.carrier_count();
            for (int c = 0; c < count; ++c) {
                quality.strength[c] /= quality.noise;
                channel.response[0][c] *= std::sqrt(float(count) / kFft) / kept.correction.gain;
            }
            return std::pair(to_bytes(std::span(quality.strength).first(count)),
                             to_bytes(std::span(channel.response[0]).first(count)));
        });
}

}  // namespace

void bind_phy(nb::module_& m) {
    bind_layout(m), bind_fields(m), bind_filter(m), bind_steps(m), bind_receiver(m), bind_interference(m);
}

}  // namespace ssicd
