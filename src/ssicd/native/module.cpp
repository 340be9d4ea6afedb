// The Python face of the kernels: shapes are checked here, and the GIL is released for long work.
// __init__.pyi describes it.
#include "binding.hpp"
#include "fec/crc_search.hpp"
#include "fec/payload.hpp"
#include "fec/scrambler.hpp"
#include "fec/small_code.hpp"

using namespace ssicd;

namespace {

using Triples = std::vector<std::array<int, 3>>;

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

}  // namespace

#define SSICD_NAMED_MODULE(name, variable) NB_MODULE(name, variable)  // expands the name first

SSICD_NAMED_MODULE(SSICD_MODULE, m) {
    nb::set_leak_warnings(false);  // daemon threads and caches hold objects until the process ends
    m.def("instruction_sets", instruction_sets);
    m.def("hexadecimal", hexadecimal);
    bind_decoders(m);
    bind_search(m);
    bind_scrambler(m);
    bind_receiver(m);
}
