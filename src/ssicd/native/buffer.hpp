// Lets a binding take a flat, contiguous array as a std::span, for the length of the call.
//
// The buffer protocol costs a tenth of what nb::ndarray does, which matters once a frame.
#pragma once

#include <nanobind/nanobind.h>

#include <complex>
#include <span>
#include <string_view>

namespace ssicd {

constexpr Py_ssize_t kMaxElements = 1 << 28;  // the kernels index with ints

/// A sample as most radios give it. An array of these has the shape (n, 2).
struct [[gnu::packed]] ShortSample {
    int16_t re, im;
};

/// The samples of two antennas. An array of these has the shape (n, 2) too.
struct SamplePair {
    std::complex<float> first, second;
};

template <class T> constexpr std::string_view kFormat;
template <> inline constexpr std::string_view kFormat<SamplePair> = "Zf";
template <> inline constexpr std::string_view kFormat<ShortSample> = "h";
template <> inline constexpr std::string_view kFormat<int8_t> = "b";
template <> inline constexpr std::string_view kFormat<uint8_t> = "B";
template <> inline constexpr std::string_view kFormat<std::complex<float>> = "Zf";

}  // namespace ssicd

/// None is an empty span, where the binding allows it.
template <class T> struct nanobind::detail::type_caster<std::span<T>> {
    NB_TYPE_CASTER(std::span<T>, const_name("numpy.ndarray"))

    bool from_python(handle source, uint32_t, cleanup_list*) noexcept {
        if (source.is_none()) return true;
        const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (std::is_const_v<T> ? 0 : PyBUF_WRITABLE);
        if (PyObject_GetBuffer(source.ptr(), &view, flags) != 0) {
            PyErr_Clear();
            return false;
        }
        value = {static_cast<T*>(view.buf), view.len / sizeof(T)};
        const bool is_unaligned = alignof(T) == 1 && view.format[0] == '=';  // as numpy marks it
        return view.ndim == 1 + (size_t(view.itemsize) < sizeof(T)) &&
               view.format + is_unaligned == ssicd::kFormat<std::remove_const_t<T>> &&
               size_t(view.shape[0]) == value.size() && view.shape[0] <= ssicd::kMaxElements;
    }

    ~type_caster() { PyBuffer_Release(&view); }

    Py_buffer view{};
};
