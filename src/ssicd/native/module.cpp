// The Python face of the kernels: shapes are checked here, and the GIL is released for long work.
// __init__.pyi describes it.
#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "buffer.hpp"
#include "crc_search.hpp"
#include "scanner.hpp"
#include "scrambler.hpp"
#include "small_code.hpp"

namespace nb = nanobind;
using namespace nb::literals;
using namespace ssicd;

namespace ssicd {
void bind_packets(nb::module_& m);
}

namespace {

using Unlocked = nb::call_guard<nb::gil_scoped_release>;
using Triples = std::vector<std::array<int, 3>>;
using Llrs = std::span<const Llr>;
using Samples = std::span<const Sample>;

void require(bool holds, const char* what) {
    if (!holds) throw nb::value_error(what);
}

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names{"portable"};
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2")) {
        names.push_back("avx2");
        if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
            __builtin_cpu_supports("avx512vl"))
            names.push_back("avx512");
    }
#endif
    return names;
}

template <class T, size_t N> nb::bytes to_bytes(std::span<T, N> values) {
    return nb::bytes(values.data(), values.size_bytes());
}

void require_saturated(Llrs llrs) {
    Llr low = 0, high = 0;
    for (Llr llr : llrs) low = std::min(low, llr), high = std::max(high, llr);
    require(-kLlrMax <= low && high <= kLlrMax, "an LLR is out of range");
}

std::vector<LdpcDecoder::Share> to_shares(const Triples& triples) {
    std::vector<LdpcDecoder::Share> shares;
    for (auto [information, parity, repeated] : triples) shares.push_back({information, parity, repeated});
    return shares;
}

void bind_decoders(nb::module_& m) {
    m.def("viterbi", [](Llrs llrs) {
        require(llrs.size() % 2 == 0, "need two LLRs a step");
        require_saturated(llrs);
        std::vector<uint8_t> packed((llrs.size() / 2 + 7) / 8);
        {
            nb::gil_scoped_release unlocked;
            viterbi(llrs, packed.data());
        }
        return to_bytes(std::span(packed));
    });

    m.def(
        "bcjr",
        [](Llrs llrs, Llrs prior, std::span<Llr> extrinsic) {
            require(llrs.size() == 2 * extrinsic.size(), "need two LLRs a step");
            require(prior.empty() || prior.size() == extrinsic.size(), "need one prior a step");
            bcjr(llrs, prior, extrinsic.data());
        },
        "llrs"_a, "prior"_a.none(), "extrinsic"_a, Unlocked());

    m.def("decode_5_7", [](Llrs llrs, Llrs prior, std::span<Llr> extrinsic) {
        require(prior.size() == extrinsic.size() && llrs.size() >= 2 * prior.size(), "need two LLRs a step");
        decode_5_7(llrs, prior, extrinsic.data());
    });

    nb::class_<CodewordReader>(m, "CodewordReader")
        .def("__init__", [](CodewordReader* self, const std::vector<int>& sent) {
            require(!sent.empty() && sent.size() % 2 == 0 && sent.size() <= 64,
                    "need a period of whole steps");
            new (self) CodewordReader(sent);
        });

    nb::class_<LdpcDecoder>(m, "LdpcDecoder")
        .def(nb::init<const std::vector<std::vector<int>>&, int>())
        .def(
            "decode",
            [](const LdpcDecoder& decoder, Llrs llrs, const Triples& triples, Llrs prior,
               std::span<Llr> extrinsic, std::span<Llr> posterior) {
                const auto shares = to_shares(triples);
                const auto [information, sent] = decoder.measure(shares);
                require(llrs.size() == sent && (posterior.empty() || posterior.size() == sent),
                        "need an LLR for each bit sent");
                require(extrinsic.size() == information && (prior.empty() || prior.size() == information),
                        "need an LLR for each information bit");
                decoder.decode(llrs.data(), shares, prior.data(), extrinsic.data(), posterior.data());
            },
            "llrs"_a, "shares"_a, "prior"_a.none(), "extrinsic"_a, "posterior"_a.none(), Unlocked());

    nb::class_<PayloadCode>(m, "PayloadCode")
        .def(nb::init<const CodewordReader&, int>(), nb::keep_alive<1, 2>())
        .def(
            "__init__",
            [](PayloadCode* self, const LdpcDecoder& decoder, const Triples& triples) {
                new (self) PayloadCode(decoder, to_shares(triples));
            },
            nb::keep_alive<1, 2>());
}

void bind_search(nb::module_& m) {
    m.attr("MAX_DOUBTFUL") = kMaxDoubtful;
    m.def(
        "cheapest_flips",
        [](uint32_t syndrome, const std::vector<int>& after, const std::vector<int>& costs, size_t most) {
            require(after.size() == costs.size() && after.size() <= kMaxDoubtful, "too many doubtful bits");
            require(std::ranges::all_of(after, [](unsigned bits) { return bits < kMaxCrcBits; }),
                    "a bit is out of range");
            require(std::ranges::all_of(costs, [](unsigned cost) { return cost < 1 << 16; }),
                    "a cost is out of range");
            return cheapest_flips(syndrome, after, costs, most);
        },
        Unlocked());
}

void bind_scrambler(nb::module_& m) {
    m.def("seed_scores", [](Llrs zeros, unsigned start) {
        require(zeros.size() < 1 << 22, "too many LLRs");
        const auto scores = seed_scores(zeros, start % kScramblerPeriod);
        return to_bytes(std::span(scores));
    });

    nb::class_<Mask>(m, "Mask")
        .def("__init__",
             [](Mask* self, int seed) {
                 require(0 <= seed && seed < kSeeds, "no such seed");
                 new (self) Mask(seed);
             })
        .def_static("weigh", [](Llrs zeros) { return Mask(seed_scores(zeros, 0)); })
        .def_ro("seed", &Mask::seed)
        .def("apply", [](const Mask& mask, Llrs scrambled, unsigned start, std::span<Llr> plain) {
            require(scrambled.size() == plain.size(), "need room for every LLR");
            mask.apply(scrambled, start % kScramblerPeriod, plain.data());
        });
}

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

nb::bytes psdu(const Scanner& scanner, int seed) {
    thread_local std::vector<uint8_t> plain;
    scramble(plain = scanner.payload, seed);
    return to_bytes(std::span(plain).subspan(kServiceBits / 8));
}

/// As bytes.hex(), which would take a twentieth of the time of `ssicd decode --json`.
nb::str hexadecimal(nb::bytes data) {
    const auto text = nb::steal<nb::str>(PyUnicode_New(2 * data.size(), 127));
    if (!text.is_valid()) throw nb::python_error();
    auto digit = [](uint8_t value) -> uint8_t { return value + (value < 10 ? '0' : 'a' - 10); };
    uint8_t* __restrict to = PyUnicode_1BYTE_DATA(text.ptr());
    for (uint8_t byte : std::span(static_cast<const uint8_t*>(data.data()), data.size()))
        *to++ = digit(byte >> 4), *to++ = digit(byte & 15);
    return text;
}

Quality demodulate_again(const Snapshot& kept, Samples points, Channel& channel, std::span<Llr> llrs) {
    require(points.size() == kept.symbols * kept.layout.data.size(), "need a point for each data carrier");
    require(llrs.size() == kept.symbols * kept.layout.order.size(), "need room for every LLR");
    return demodulate(kept.samples, kept.correction, channel = kept.channel, kept.layout, kept.symbols,
                      llrs.data(), points);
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

    nb::class_<Scanner>(m, "Scanner")
        .def(
            "__init__",
            [](Scanner* self, Samples long_symbol, const Layout& header_layout) {
                require(long_symbol.size() == kFft, "need 64 samples");
                new (self) Scanner(long_symbol, header_layout);
            },
            nb::keep_alive<1, 3>())
        .def_ro_static("MAX_CHUNK", &Scanner::kMaxChunk)
        .def_ro_static("HISTORY", &Scanner::kHistory)
        .def("append", &Scanner::append, Unlocked())
        .def(
            "next_header",
            [](Scanner& scanner) -> std::optional<std::tuple<unsigned, uint64_t, uint64_t, bool>> {
                const auto header = scanner.next_header();
                if (!header) return std::nullopt;
                return {{header->turned, header->legacy, header->ht, header->repeated}};
            },
            Unlocked())
        .def("announce", &Scanner::announce)
        .def("missing", &Scanner::missing)
        .def("read",
             [](Scanner& scanner, const Field& field) {
                 const Quality quality = [&] {
                     nb::gil_scoped_release unlocked;
                     return scanner.read(field);
                 }();
                 return std::tuple(psdu(scanner, seed_of(scanner.payload[0])), scanner.frame_start(),
                                   quality.snr, quality.frequency);
             })
        .def("salvage",
             [](Scanner& scanner, const Field& field) {
                 require(scanner.llrs.size() >= field.code.llr_count(), "not the field that was read");
                 field.code.complete_head(scanner.llrs.data(), scanner.head);
                 const int seed = likeliest_seed(seed_scores(std::span(scanner.head).first(kServiceBits), 0));
                 return std::tuple(psdu(scanner, seed), to_bytes(std::span(scanner.llrs)),
                                   to_bytes(std::span(scanner.head)));
             })
        .def("snapshot", &Scanner::snapshot, nb::keep_alive<0, 2>())
        .def("payload", [](const Scanner& scanner) { return to_bytes(std::span(scanner.payload)); })
        .def("pass_frame", &Scanner::pass_frame)
        .def("received", &Scanner::received)
        .def("horizon", &Scanner::horizon)
        .def("recent", [](const Scanner& scanner) { return to_bytes(scanner.recent()); })
        .def("add_tone", [](Scanner& scanner, double frequency) { scanner.conditioner.add_tone(frequency); })
        .def("drop_faded_tones", [](Scanner& scanner) { scanner.conditioner.drop_faded_tones(); });
}

}  // namespace

#define SSICD_NAMED_MODULE(name, variable) NB_MODULE(name, variable)  // expands the name first

SSICD_NAMED_MODULE(SSICD_MODULE, m) {
    nb::set_leak_warnings(false);  // daemon threads and caches hold objects until the process ends
    m.def("instruction_sets", instruction_sets);
    m.def("hexadecimal", hexadecimal);
    bind_decoders(m);
    bind_packets(m);
    bind_search(m);
    bind_scrambler(m);
    bind_layout(m);
    bind_scanner(m);
}
