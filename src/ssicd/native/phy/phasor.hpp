// Vectors of complex numbers, and the two trigonometric functions that the receiver needs.
#pragma once

#include <numbers>

#include "simd.hpp"

namespace ssicd {

using Sample = std::complex<float>;
constexpr double kTurn = 2 * std::numbers::pi;

/// GCC's vectoriser turns products of std::complex into fused multiply-adds where the instruction set has
/// them, even under -ffp-contract=off. The operators below take the place of the standard's, and prevent
/// that.
template <class T> SSICD_INLINE std::complex<T> unfused_product(std::complex<T> a, std::complex<T> b) {
    auto rounded = [](T x) SSICD_LAMBDA {
#if __has_builtin(__builtin_assoc_barrier)
        return __builtin_assoc_barrier(x);
#else
        return x;
#endif
    };
    return {rounded(a.real() * b.real()) - rounded(a.imag() * b.imag()),
            rounded(a.real() * b.imag()) + rounded(a.imag() * b.real())};
}
SSICD_INLINE Sample operator*(Sample a, Sample b) { return unfused_product(a, b); }
SSICD_INLINE std::complex<double> operator*(std::complex<double> a, std::complex<double> b) {
    return unfused_product(a, b);
}

/// Copied member by member: as one block, GCC would take it through the stack.
struct Phasors {
    Floats re{}, im{};

    Phasors() = default;
    SSICD_INLINE Phasors(Floats re, Floats im) : re(re), im(im) {}
    SSICD_INLINE Phasors(const Phasors& other) : re(other.re), im(other.im) {}
    SSICD_INLINE Phasors& operator=(const Phasors& other) { return re = other.re, im = other.im, *this; }
};

SSICD_INLINE Phasors operator+(Phasors a, Phasors b) { return {a.re + b.re, a.im + b.im}; }
SSICD_INLINE Phasors operator-(Phasors a, Phasors b) { return {a.re - b.re, a.im - b.im}; }
SSICD_INLINE Phasors operator*(Phasors a, Floats b) { return {a.re * b, a.im * b}; }
SSICD_INLINE Phasors operator*(Phasors a, float b) { return {a.re * b, a.im * b}; }
SSICD_INLINE Phasors conj(Phasors a) { return {a.re, -a.im}; }
SSICD_INLINE Floats norm(Phasors a) { return a.re * a.re + a.im * a.im; }
SSICD_INLINE Phasors spread(Sample a) { return {splat(a.real()), splat(a.imag())}; }

SSICD_INLINE Phasors operator*(Phasors a, Phasors b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/// a times the conjugate of b.
SSICD_INLINE Phasors correlate(Phasors a, Phasors b) {
    return {a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
}

template <int Part> constexpr int every_other(int lane) { return 2 * lane + Part; }

SSICD_INLINE Phasors load_samples(const Sample* from) {
    const Floats low = load(from), high = load(from + kLanes / 2);
    return {shuffle<every_other<0>>(low, high), shuffle<every_other<1>>(low, high)};
}

SSICD_INLINE void store_samples(Sample* to, Phasors x) {
    store(to, zip<0>(x.re, x.im));
    store(to + kLanes / 2, zip<1>(x.re, x.im));
}

class PhasorSum {
  public:
    SSICD_INLINE void add(int index, Phasors terms) { re.add(index, terms.re), im.add(index, terms.im); }
    SSICD_INLINE Sample total() const { return {re.total(), im.total()}; }
    Sum re, im;
};

/// Calls body(i) for i = 0, kLanes, ... below count, a multiple of kMaxLanes. The inner loop is
/// unrolled, so a Sum that is indexed by i stays in registers.
template <class F> SSICD_INLINE void for_vectors(int count, F body) {
    for (unsigned group = 0; group < unsigned(count) / kMaxLanes; ++group)
        unroll<kMaxLanes / kLanes>([&](auto part) SSICD_LAMBDA { body(group * kMaxLanes + part * kLanes); });
}

/// Sum of x[i + lag] conj(x[i]) over `count` samples, a multiple of kMaxLanes.
inline Sample autocorrelation(const Sample* x, int count, int lag) {
    PhasorSum sum;
    for_vectors(count, [&](unsigned i) SSICD_LAMBDA {
        sum.add(i, correlate(load_samples(x + i + lag), load_samples(x + i)));
    });
    return sum.total();
}

/// exp(j angle), to 1e-6 for angles of a few turns.
SSICD_INLINE Phasors unit(Floats angle) {
    const Floats half = (angle - round(angle * float(1 / kTurn)) * float(kTurn)) * .5f, h2 = half * half;
    const Floats sine =
        half * (1.f + h2 * (-.16666657f + h2 * (8.3330173e-3f + h2 * (-1.9806615e-4f + h2 * 2.600054e-6f))));
    const Floats cosine =
        .99999995f + h2 * (-.49999905f + h2 * (4.1663585e-2f + h2 * (-1.3853704e-3f + h2 * 2.315393e-5f)));
    return {cosine * cosine - sine * sine, 2.f * sine * cosine};
}

/// The angle of x in [-pi, pi], to 1e-4; 0 for x = 0.
SSICD_INLINE Floats arg(Phasors x) {
    const Floats re = abs(x.re), im = abs(x.im);
    const Floats t = min(re, im) / max(max(re, im), splat(1e-30f)), t2 = t * t;
    Floats angle = t * (.9992138f + t2 * (-.3211750f + t2 * (.1462645f + t2 * -.0389865f)));
    angle = im > re ? float(kTurn / 4) - angle : angle;
    angle = x.re < 0 ? float(kTurn / 2) - angle : angle;
    return x.im < 0 ? -angle : angle;
}

inline double wrap(double angle) { return angle - kTurn * std::rint(angle * (1 / kTurn)); }

}  // namespace ssicd
