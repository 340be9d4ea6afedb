// The Python face of the 802.11 receiver.
#include "binding.hpp"
#include "fec/crc.hpp"
#include "fec/scrambler.hpp"
#include "filter.hpp"
#include "scanner.hpp"
#include "timeline.hpp"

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

/// Valid until the thread's next call.
std::span<const uint8_t> psdu(const Reading& reading, int seed) {
    thread_local std::vector<uint8_t> plain;
    scramble(plain = reading.payload, seed);
    return std::span(plain).subspan(kServiceBits / 8);
}

/// The PSDU under the seed that all of SERVICE favours, the channel's LLRs, and the decoder's first ones.
auto salvage(Reading& reading, const Field& field) {
    require(reading.llrs.size() >= field.code.llr_count(), "not the field that was read");
    field.code.complete_head(reading.llrs.data(), reading.head);
    const int seed = likeliest_seed(seed_scores(std::span(reading.head).first(kServiceBits), 0));
    return std::tuple(to_bytes(psdu(reading, seed)), to_bytes(std::span(reading.llrs)),
                      to_bytes(std::span(reading.head)));
}

Quality demodulate_again(const Snapshot& kept, Samples points, Channel& channel, std::span<Llr> llrs) {
    require(points.size() == kept.symbols * kept.layout.data.size(), "need a point for each data carrier");
    require(llrs.size() == kept.symbols * kept.layout.order.size(), "need room for every LLR");
    return demodulate(kept.samples, kept.correction, channel = kept.channel, kept.layout, kept.symbols,
                      llrs.data(), points);
}

using HeaderTuple = std::tuple<unsigned, uint64_t, uint64_t, bool>;
HeaderTuple as_tuple(const Header& header) {
    return {header.turned, header.legacy, header.ht, header.repeated};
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
        return as_tuple(decode_header(header));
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

struct PlannedScanner : Scanner {
    using Scanner::Scanner;
    nb::object announced;  // the plan of the frame that waits for its samples
};

template <class F> auto unlocked(F work) {
    nb::gil_scoped_release released;
    return work();
}

/// Python between two frames would run from a cold cache, so routine ones are gathered here.
nb::object scan(PlannedScanner& scanner, nb::callable plan_for, float least_snr, nb::list routine) {
    while (true) {
        if (!scanner.announced) {
            const auto header = unlocked([&] { return scanner.next_header(); });
            if (!header) return nb::none();
            const nb::object plan = plan_for(as_tuple(*header));
            if (nb::isinstance<nb::str>(plan)) return plan;
            if (!scanner.announce(nb::cast<const Field&>(plan[0]))) return nb::str("over_budget");
            scanner.announced = plan;
        }
        if (scanner.missing()) return nb::none();
        const nb::object plan = std::move(scanner.announced);
        const Field& field = nb::cast<const Field&>(plan[0]);
        const Quality quality = unlocked([&] { return scanner.read(field); });
        const auto bytes = psdu(scanner.reading, seed_of(scanner.reading.payload[0]));
        const nb::tuple read =
            nb::make_tuple(plan, to_bytes(bytes), scanner.frame_start(), quality.snr, quality.frequency,
                           scanner.preamble().frequency, scanner.preamble().power);
        if (field.aggregated || !(quality.snr >= least_snr) || bytes.size() <= 4 ||
            crc32(bytes) != kCrcResidue)
            return read;
        routine.append(read);
        scanner.pass_frame();
    }
}

/// Converts them a few at a time, so that they stay in the nearest cache.
int append_shorts(PlannedScanner& scanner, std::span<const ShortSample> samples) {
    constexpr size_t kPiece = 2048;
    if (samples.size() > Scanner::kMaxChunk) throw std::length_error("too many samples at once");
    int invalid = 0;
    for (size_t first = 0; first < samples.size(); first += kPiece) {
        alignas(Floats) float parts[2 * kPiece];
        const size_t count = std::min(kPiece, samples.size() - first);
        for (size_t i = 0; i < count; ++i)
            parts[2 * i] = samples[first + i].re, parts[2 * i + 1] = samples[first + i].im;
        invalid += scanner.append({reinterpret_cast<const Sample*>(parts), count});
    }
    return invalid;
}

/// A frame that has been read again, from samples that were kept.
struct Rereading {
    const Field& field;
    Snapshot snapshot;
    Reading reading;
};

void bind_history(nb::module_& m) {
    m.attr("DRIFT_MARGIN") = kDriftMargin;
    nb::class_<SampleRing>(m, "SampleRing")
        .def(nb::init<std::span<Sample>>(), nb::keep_alive<1, 2>())
        .def_ro_static("HEADER_SAMPLES", &SampleRing::kHeaderSamples)
        .def_prop_ro("written", &SampleRing::written)
        .def("read", &SampleRing::read);

    nb::class_<Timeline>(m, "Timeline")
        .def(nb::init<std::span<uint8_t>, double>(), nb::keep_alive<1, 2>())
        .def_ro("sample_rate", &Timeline::sample_rate)
        .def_static("bytes", &Timeline::bytes)
        .def("mark", &Timeline::mark)
        .def_prop_ro("newest_time", &Timeline::newest_time)
        .def("time_of", &Timeline::time_of)
        .def("position_at", &Timeline::position_at)
        .def("note_whole", &Timeline::note_whole)
        .def("whole_frames", &Timeline::whole_frames);

    nb::class_<Rereading>(m, "Rereading")
        .def(
            "__init__",
            [](Rereading* self, Samples samples, double frequency, float power, const Field& field) {
                require(samples.size() == size_t(field.duration() + kDriftMargin) && power > 0,
                        "need a whole frame");
                Reading reading;
                unlocked([&] { return reading.read(samples, {0, frequency, power}, field, nullptr); });
                new (self) Rereading{field, reading.snapshot(samples, field), std::move(reading)};
            },
            nb::keep_alive<1, 5>())
        .def("salvage", [](Rereading& again) { return salvage(again.reading, again.field); })
        .def("payload", [](const Rereading& again) { return to_bytes(std::span(again.reading.payload)); })
        .def_ro("snapshot", &Rereading::snapshot);
}

void bind_scanner(nb::module_& m) {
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

    nb::class_<PlannedScanner>(m, "Scanner")
        .def(
            "__init__",
            [](PlannedScanner* self, Samples long_symbol, const Layout& header_layout, SampleRing* history) {
                require(long_symbol.size() == kFft, "need 64 samples");
                new (self) PlannedScanner(long_symbol, header_layout, history);
            },
            "long_symbol"_a, "header_layout"_a, "history"_a.none(), nb::keep_alive<1, 3>(),
            nb::keep_alive<1, 4>())
        .def_ro_static("MAX_CHUNK", &Scanner::kMaxChunk)
        .def_ro_static("HISTORY", &Scanner::kHistory)
        .def("append", &Scanner::append, Unlocked())
        .def("append_shorts", append_shorts, Unlocked())
        .def("scan", scan)
        .def("missing", &Scanner::missing)
        .def("salvage",
             [](PlannedScanner& scanner, const Field& field) { return salvage(scanner.reading, field); })
        .def("snapshot", &Scanner::snapshot, nb::keep_alive<0, 2>())
        .def_ro_static("MAX_HELD", &Scanner::kMaxHeld)
        .def_ro_static("QUIET_SAMPLES", &Scanner::kQuietSamples)
        .def_ro("dsss_frames", &Scanner::dsss_frames)
        .def("frame_start", &Scanner::frame_start)
        .def("surroundings",
             [](const PlannedScanner& scanner, int64_t since) {
                 const auto [quiet_at, noise, power] = scanner.surroundings(since);
                 return std::tuple(quiet_at, noise, power);
             })
        .def("hold_from", &Scanner::hold_from, "position"_a.none())
        .def("busy_until", &Scanner::busy_until)
        .def("excerpt", [](const PlannedScanner& scanner, int64_t from,
                           int64_t end) { return to_bytes(scanner.excerpt(from, end)); })
        .def("pass_frame", &Scanner::pass_frame)
        .def("received", &Scanner::received)
        .def("horizon", &Scanner::horizon)
        .def("recent", [](const PlannedScanner& scanner) { return to_bytes(scanner.recent()); })
        .def("add_tone",
             [](PlannedScanner& scanner, double frequency) { scanner.conditioner.add_tone(frequency); })
        .def("drop_faded_tones", [](PlannedScanner& scanner) { scanner.conditioner.drop_faded_tones(); });
}

}  // namespace

void bind_phy(nb::module_& m) {
    bind_layout(m), bind_history(m), bind_scanner(m), bind_filter(m), bind_steps(m), bind_interference(m);
}

}  // namespace ssicd
