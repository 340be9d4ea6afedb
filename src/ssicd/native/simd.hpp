// Vectors as wide as the instruction set that this module is compiled for.
//
// Every kernel gives the same bits at every width. Arithmetic is therefore lane by lane, the
// build forbids fused multiply-adds, and sums across lanes follow one fixed tree.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <complex>
#include <cstdint>
#include <cstring>
#include <span>
#include <type_traits>
#include <utility>
#include <vector>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define SSICD_INLINE [[gnu::always_inline]] inline
#define SSICD_LAMBDA __attribute__((always_inline))

namespace ssicd {

static_assert(std::endian::native == std::endian::little, "bits are packed by reinterpreting lanes");

#if defined(__AVX512BW__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;  // SSE2 or NEON
#endif

using Floats = float __attribute__((vector_size(kVectorBytes)));
using Ints = int32_t __attribute__((vector_size(kVectorBytes)));
using Unsigneds = uint32_t __attribute__((vector_size(kVectorBytes)));
using Shorts = int16_t __attribute__((vector_size(kVectorBytes)));
using Longs = int64_t __attribute__((vector_size(kVectorBytes)));

template <class V> using Element = std::remove_cvref_t<decltype(V{}[0])>;
template <class V> constexpr int kWidth = sizeof(V) / sizeof(Element<V>);
constexpr int kLanes = kWidth<Floats>;
constexpr int kShortLanes = kWidth<Shorts>;
constexpr int kMaxLanes = 16;  // float arrays are padded to this, whatever kLanes is

constexpr int round_up(int value, int step) { return (value + step - 1) / step * step; }

template <class V = Floats> SSICD_INLINE V load(const void* from) {
    V value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

template <class V> SSICD_INLINE void store(void* to, V value) { std::memcpy(to, &value, sizeof value); }
template <class V = Floats> SSICD_INLINE V splat(Element<V> value) { return value - V{}; }
template <class V> SSICD_INLINE V min(V a, V b) { return a < b ? a : b; }
template <class V> SSICD_INLINE V max(V a, V b) { return a > b ? a : b; }

// The same for floats. Compilers would compare and blend, which takes twice as long.
#if defined(__AVX512BW__)
SSICD_INLINE Floats min(Floats a, Floats b) { return _mm512_maskz_min_ps(0xffff, a, b); }
SSICD_INLINE Floats max(Floats a, Floats b) { return _mm512_maskz_max_ps(0xffff, a, b); }
#elif defined(__AVX2__)
SSICD_INLINE Floats min(Floats a, Floats b) { return _mm256_min_ps(a, b); }
SSICD_INLINE Floats max(Floats a, Floats b) { return _mm256_max_ps(a, b); }
#elif defined(__SSE2__)
SSICD_INLINE Floats min(Floats a, Floats b) { return _mm_min_ps(a, b); }
SSICD_INLINE Floats max(Floats a, Floats b) { return _mm_max_ps(a, b); }
#endif

SSICD_INLINE Floats abs(Floats x) { return Floats(Ints(x) & INT32_MAX); }
SSICD_INLINE Shorts abs(Shorts x) { return x < 0 ? -x : x; }

template <class V> SSICD_INLINE V clamp(V x, Element<V> low, Element<V> high) {
    return min(max(x, splat<V>(low)), splat<V>(high));
}

/// Adding this to a float under 2^22 rounds it, and leaves the integer in the low mantissa bits.
constexpr float kRounder = 12582912.f;
SSICD_INLINE Floats round(Floats x) { return (x + kRounder) - kRounder; }

/// kLanes bytes as integers, and back. GCC would convert them one by one.
#if defined(__AVX2__) && !defined(__AVX512BW__)
SSICD_INLINE Ints widen(const int8_t* from) { return Ints(_mm256_cvtepi8_epi32(_mm_loadu_si64(from))); }
SSICD_INLINE void narrow(int8_t* to, Ints x) {
    const __m128i shorts =
        _mm_packs_epi32(_mm256_castsi256_si128(__m256i(x)), _mm256_extracti128_si256(__m256i(x), 1));
    _mm_storeu_si64(to, _mm_packs_epi16(shorts, shorts));
}
#else
using LaneBytes = int8_t __attribute__((vector_size(kLanes)));
SSICD_INLINE Ints widen(const int8_t* from) { return __builtin_convertvector(load<LaneBytes>(from), Ints); }
SSICD_INLINE void narrow(int8_t* to, Ints x) { store(to, __builtin_convertvector(x, LaneBytes)); }
#endif

/// Calls body(0) ... body(N - 1), each index a compile-time constant.
template <int N, class F> SSICD_INLINE void unroll(F body) {
    [&]<int... I>(std::integer_sequence<int, I...>)
        SSICD_LAMBDA { (body(std::integral_constant<int, I>{}), ...); }(std::make_integer_sequence<int, N>{});
}

template <auto Source, class V, int... I>
SSICD_INLINE V shuffle_lanes(V a, V b, std::integer_sequence<int, I...>) {
    return __builtin_shufflevector(a, b, Source(I)...);
}

/// Lane i of the result is lane Source(i) of a and b laid end to end.
template <auto Source, class V> SSICD_INLINE V shuffle(V a, V b) {
    return shuffle_lanes<Source>(a, b, std::make_integer_sequence<int, kWidth<V>>{});
}

template <int Mask> constexpr int partner(int lane) { return lane ^ Mask; }
template <int Mask, class V> SSICD_INLINE V swap_lanes(V x) { return shuffle<partner<Mask>>(x, x); }

template <int Width, int Half> constexpr int zipped(int lane) {
    return (Half * Width + lane) / 2 + lane % 2 * Width;
}

/// The lower or upper Half of a[0], b[0], a[1], b[1], ...
template <int Half, class V> SSICD_INLINE V zip(V a, V b) { return shuffle<zipped<kWidth<V>, Half>>(a, b); }

template <class V> SSICD_INLINE V lane_numbers() {
    V numbers;
    for (int lane = 0; lane < kWidth<V>; ++lane) numbers[lane] = lane;
    return numbers;
}

template <int Width, int Stride, int Half> constexpr int exchanged(int lane) {
    return (lane & Stride ? Width : 0) + (lane & ~Stride) + Half * Stride;
}

/// Transposes every 2 x 2 arrangement of Stride-lane blocks in the rows a and b.
template <int Stride, class V> SSICD_INLINE void exchange(V& a, V& b) {
    const V low = shuffle<exchanged<kWidth<V>, Stride, 0>>(a, b);
    b = shuffle<exchanged<kWidth<V>, Stride, 1>>(a, b);
    a = low;
}

/// Transposes the square matrix of kWidth<V> rows in place.
template <class V, int Stride = kWidth<V> / 2> SSICD_INLINE void transpose(V* rows) {
    unroll<kWidth<V>>([&](auto row) SSICD_LAMBDA {
        if constexpr (!(row & Stride)) exchange<Stride>(rows[row], rows[row + Stride]);
    });
    if constexpr (Stride > 1) transpose<V, Stride / 2>(rows);
}

/// kMaxLanes running sums; element i of the data belongs to sum i mod kMaxLanes.
class Sum {
  public:
    SSICD_INLINE Sum() { parts_.fill(splat(-0.f)); }  // the zero whose addition compilers may leave out

    SSICD_INLINE void add(int index, Floats terms) { parts_[index / kLanes % kParts] += terms; }

    /// The first levels of the tree, as far as they go between vectors.
    SSICD_INLINE Floats folded() const {
        auto parts = parts_;
        for (int half = kParts / 2; half > 0; half /= 2)
            for (int part = 0; part < half; ++part) parts[part] += parts[part + half];
        return parts[0];
    }

    SSICD_INLINE float total() const { return fold<kLanes / 2>(folded())[0]; }

    /// The totals of the even and of the odd elements.
    SSICD_INLINE std::complex<float> totals_by_parity() const {
        const Floats sums = fold<kLanes / 2, 2>(folded());
        return {sums[0], sums[1]};
    }

    /// Lane i of the result is the total of rows[i], which is a folded(). Overwrites the rows.
    template <int Stride = kLanes / 2> SSICD_INLINE static Floats totals(Floats* rows) {
        unroll<Stride>([&](auto row) SSICD_LAMBDA {
            exchange<Stride>(rows[row], rows[row + Stride]);
            rows[row] += rows[row + Stride];
        });
        if constexpr (Stride > 1) return totals<Stride / 2>(rows);
        return rows[0];
    }

  private:
    static constexpr int kParts = kMaxLanes / kLanes;

    template <int Stride, int Last = 1> SSICD_INLINE static Floats fold(Floats x) {
        x += swap_lanes<Stride>(x);
        if constexpr (Stride > Last) return fold<Stride / 2, Last>(x);
        return x;
    }

    std::array<Floats, kParts> parts_;
};

/// Room for `count` elements in a buffer that only grows. Its contents are unspecified.
template <class T> T* scratch(std::vector<T>& buffer, size_t count) {
    if (buffer.size() < count) buffer.resize(count);
    return buffer.data();
}

}  // namespace ssicd
