// What the bindings of the kernels share.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "buffer.hpp"
#include "fec/llr.hpp"
#include "phy/phasor.hpp"

namespace nb = nanobind;

namespace ssicd {

using namespace nb::literals;
using Unlocked = nb::call_guard<nb::gil_scoped_release>;
using Llrs = std::span<const Llr>;
using Samples = std::span<const Sample>;

inline void require(bool holds, const char* what) {
    if (!holds) throw nb::value_error(what);
}

template <class T, size_t N> nb::bytes to_bytes(std::span<T, N> values) {
    return nb::bytes(values.data(), values.size_bytes());
}

void bind_fec(nb::module_& m);
void bind_interference(nb::module_& m);
void bind_phy(nb::module_& m);
void bind_receiver(nb::module_& m);

}  // namespace ssicd
