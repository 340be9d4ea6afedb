// The Python face of the kernels: shapes are checked here, and the GIL is released for long work.
// __init__.pyi describes it.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "conditioner.hpp"
#include "convolutional.hpp"
#include "demodulator.hpp"
#include "ldpc.hpp"

namespace nb = nanobind;
using namespace nb::literals;
using namespace ssicd;

namespace {

constexpr size_t kMaxElements = 1 << 28;  // indices are ints

template <class T> using Array = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using OptionalLlrs = std::optional<Array<const Llr>>;

void require(bool holds, const char* what) {
    if (!holds) throw nb::value_error(what);
}

template <class T> std::span<T> view(const Array<T>& array) {
    require(array.size() <= kMaxElements, "the array is too long");
    return {array.data(), array.size()};
}

template <class T> std::span<T> view(const std::optional<Array<T>>& array) {
    return array ? view(*array) : std::span<T>();
}

/// Lets other threads run, unless the work is shorter than winning the GIL back can be.
class Unlocked {
  public:
    explicit Unlocked(bool worth_it = true) {
        if (worth_it) release_.emplace();
    }

  private:
    std::optional<nb::gil_scoped_release> release_;
};

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names{"portable"};
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2")) {
        names.push_back("avx2");
        if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
            names.push_back("avx512");
    }
#endif
    return names;
}

void bind_decoders(nb::module_& m) {
    m.def("viterbi", [](Array<const Llr> array) {
        const auto llrs = view(array);
        require(llrs.size() % 2 == 0, "need two LLRs a step");
        Llr low = 0, high = 0;
        for (Llr llr : llrs) low = std::min(low, llr), high = std::max(high, llr);
        require(-kLlrMax <= low && high <= kLlrMax, "an LLR is out of range");
        std::vector<uint8_t> packed((llrs.size() / 2 + 7) / 8);
        {
            Unlocked unlocked(llrs.size() > 1024);
            viterbi(llrs, packed.data());
        }
        return nb::bytes(packed.data(), packed.size());
    }, "llrs"_a.noconvert());

    m.def("bcjr", [](Array<const Llr> llrs, OptionalLlrs prior, Array<Llr> extrinsic) {
        require(llrs.size() == 2 * extrinsic.size(), "need two LLRs a step");
        require(!prior || prior->size() == extrinsic.size(), "need one prior a step");
        const auto in = view(llrs), known = view(prior);
        Unlocked unlocked;
        bcjr(in, known, extrinsic.data());
    }, "llrs"_a.noconvert(), "prior"_a.noconvert().none(), "extrinsic"_a.noconvert());

    nb::class_<LdpcDecoder>(m, "LdpcDecoder")
        .def(nb::init<const std::vector<std::vector<int>>&, int>(), "base"_a, "lift"_a)
        .def("decode", [](const LdpcDecoder& decoder, Array<const Llr> llrs, const std::vector<std::array<int, 3>>& shares,
                          OptionalLlrs prior, Array<Llr> extrinsic, std::optional<Array<Llr>> posterior) {
            size_t sent = 0, information = 0;
            for (auto [own, parity, repeated] : shares) {
                require(0 < own && own <= decoder.information_bits() && 0 <= parity && parity <= decoder.parity_bits() &&
                            0 <= repeated && repeated < 1 << 20, "a share does not fit the code");
                sent += own + parity + repeated, information += own;
            }
            require(llrs.size() == sent && (!posterior || posterior->size() == sent), "need an LLR for each bit sent");
            require(extrinsic.size() == information && (!prior || prior->size() == information),
                    "need an LLR for each information bit");
            Unlocked unlocked;
            int failed = 0;
            sent = information = 0;
            for (auto [own, parity, repeated] : shares) {
                const LdpcDecoder::Share share{own, parity, repeated};
                failed += !decoder.decode(llrs.data() + sent, share, prior ? prior->data() + information : nullptr,
                                          extrinsic.data() + information, posterior ? posterior->data() + sent : nullptr);
                sent += share.sent(), information += own;
            }
            return failed;
        }, "llrs"_a.noconvert(), "shares"_a, "prior"_a.noconvert().none(), "extrinsic"_a.noconvert(),
           "posterior"_a.noconvert().none());
}

void bind_front_end(nb::module_& m) {
    nb::class_<Conditioner>(m, "Conditioner")
        .def(nb::init<>())
        .def_ro_static("BLOCK", &Conditioner::kBlock)
        .def("clean", [](Conditioner& conditioner, Array<const Sample> samples, Array<Sample> out) {
            require(samples.size() == out.size() && samples.size() % Conditioner::kBlock == 0, "need whole blocks");
            const auto in = view(samples);
            Unlocked unlocked;
            return conditioner.clean(in, out.data());
        }, "samples"_a.noconvert(), "out"_a.noconvert())
        .def("add_tone", &Conditioner::add_tone, "frequency"_a)
        .def("drop_faded_tones", &Conditioner::drop_faded_tones);

    nb::class_<Preamble>(m, "Preamble")
        .def("__init__", [](Preamble* self, int start, double frequency, float power) {
            require(std::abs(start) <= int(kMaxElements) && std::abs(frequency) < 1 && power > 0, "not a preamble");
            new (self) Preamble{start, frequency, power};
        }, "start"_a, "frequency"_a, "power"_a)
        .def_ro("start", &Preamble::start)
        .def_ro("frequency", &Preamble::frequency)
        .def_ro("power", &Preamble::power);

    nb::class_<Detector>(m, "Detector")
        .def("__init__", [](Detector* self, Array<const Sample> long_symbol) {
            require(long_symbol.size() == kFft, "need 64 samples");
            new (self) Detector(view(long_symbol));
        }, "long_symbol"_a.noconvert())
        .def_ro_static("STRIDE", &Detector::kStride)
        .def_ro_static("LOOK_BEHIND", &Detector::kLookBehind)
        .def_ro_static("LOOK_AHEAD", &Detector::kLookAhead)
        .def("find", [](const Detector& detector, Array<const Sample> array, int position) {
            require(position >= Detector::kLookBehind, "need LOOK_BEHIND samples before the position");
            const auto samples = view(array);
            Unlocked unlocked;
            return detector.find(samples, position);
        }, "samples"_a.noconvert(), "position"_a);
}

void bind_demodulator(nb::module_& m) {
    using Row = std::vector<float>;
    using Matrix = std::vector<Row>;
    using Indices = std::vector<int>;
    m.attr("MAX_SYMBOLS") = kMaxSymbols;
    m.attr("ERROR_SHARE_SIZE") = NoiseScale::kTableSize;
    m.attr("ERROR_SHARE_CENTRE") = NoiseScale::kTableCentre;

    nb::class_<Carriers>(m, "Carriers")
        .def(nb::init<Indices, Row, Matrix, Matrix>(), "numbers"_a, "training"_a, "basis"_a, "profiles"_a);

    nb::class_<Layout>(m, "Layout")
        .def("__init__", [](Layout* self, Carriers carriers, Indices pilots, Indices data, std::array<int, 2> noise_symbols,
                            Indices training_symbols, Matrix training_weights, int first_symbol, int guard,
                            std::vector<Matrix> pilot_values, int bits, bool either_axis, Indices order, Row error_share) {
            Layout layout{carriers, pilots, data, noise_symbols, training_symbols, training_weights, first_symbol,
                          guard, pilot_values, bits, either_axis, order, error_share};
            layout.validate();
            new (self) Layout(std::move(layout));
        }, nb::kw_only(), "carriers"_a, "pilots"_a, "data"_a, "noise_symbols"_a, "training_symbols"_a, "training_weights"_a,
           "first_symbol"_a, "guard"_a, "pilot_values"_a, "bits"_a, "either_axis"_a, "order"_a, "error_share"_a);

    nb::class_<Quality>(m, "Quality")
        .def_ro("snr", &Quality::snr)
        .def_ro("frequency", &Quality::frequency)
        .def_ro("clock_offset", &Quality::clock_offset)
        .def_ro("turned", &Quality::turned);

    m.def("demodulate", [](Array<const Sample> array, const Preamble& preamble, const Layout& layout, Array<Llr> llrs) {
        const auto samples = view(array);
        const size_t symbols = llrs.size() / layout.order.size();
        require(0 < symbols && symbols <= kMaxSymbols && llrs.size() % layout.order.size() == 0, "need whole symbols");
        require(samples.size() >= kFft, "need at least one FFT window");
        Unlocked unlocked(symbols > 4);
        return demodulate(samples, preamble, layout, symbols, llrs.data());
    }, "samples"_a.noconvert(), "preamble"_a, "layout"_a, "llrs"_a.noconvert());
}

}  // namespace

#define SSICD_NAMED_MODULE(name, variable) NB_MODULE(name, variable)  // expands the name first

SSICD_NAMED_MODULE(SSICD_MODULE, m) {
    m.def("instruction_sets", instruction_sets);
    bind_decoders(m);
    bind_front_end(m);
    bind_demodulator(m);
}
