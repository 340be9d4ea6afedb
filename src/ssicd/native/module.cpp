// The module of kernels for one instruction set. The bindings in fec/ and phy/ check the shapes of
// arguments, and release the interpreter's lock for long work. __init__.pyi describes them.
#include "binding.hpp"

using namespace ssicd;

namespace {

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
    bind_fec(m);
    bind_phy(m);
}
