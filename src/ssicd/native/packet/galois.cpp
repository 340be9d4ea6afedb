#include "galois.hpp"

#include <array>
#include <cstring>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace ssicd::galois {
namespace {

constexpr uint8_t long_multiply(unsigned a, unsigned b) {
    unsigned product = 0;
    for (; b; b >>= 1, a = a << 1 ^ (a >> 7) * 0x11d) product ^= a * (b & 1);
    return product;
}

/// One factor times each low half of a byte, and times each high half. A vector shuffle looks them up.
struct Products {
    uint8_t low[16], high[16];

    uint8_t of(uint8_t byte) const { return low[byte & 15] ^ high[byte >> 4]; }
};

constexpr auto kProducts = [] {
    std::array<Products, 256> all{};
    for (unsigned factor = 0; factor < 256; ++factor)
        for (unsigned half = 0; half < 16; ++half) {
            all[factor].low[half] = long_multiply(factor, half);
            all[factor].high[half] = long_multiply(factor, half << 4);
        }
    return all;
}();

// Each of these does as many whole vectors as it can, and returns how many bytes that was.
#if defined(__x86_64__)
[[gnu::target("avx2")]] size_t add_with_avx2(uint8_t* sum, Packet bytes, const Products& products) {
    const __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i*)products.low));
    const __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i*)products.high));
    const __m256i mask = _mm256_set1_epi8(15);
    size_t at = 0;
    for (; at + 32 <= bytes.size(); at += 32) {
        const __m256i x = _mm256_loadu_si256((const __m256i*)&bytes[at]);
        const __m256i product =
            _mm256_shuffle_epi8(low, x & mask) ^ _mm256_shuffle_epi8(high, _mm256_srli_epi16(x, 4) & mask);
        _mm256_storeu_si256((__m256i*)(sum + at), product ^ _mm256_loadu_si256((const __m256i*)(sum + at)));
    }
    return at;
}

size_t add_vectors(uint8_t* sum, Packet bytes, const Products& products) {
    static const bool has_avx2 = __builtin_cpu_supports("avx2");
    return has_avx2 ? add_with_avx2(sum, bytes, products) : 0;
}
#elif defined(__aarch64__)
size_t add_vectors(uint8_t* sum, Packet bytes, const Products& products) {
    const uint8x16_t low = vld1q_u8(products.low), high = vld1q_u8(products.high);
    size_t at = 0;
    for (; at + 16 <= bytes.size(); at += 16) {
        const uint8x16_t x = vld1q_u8(&bytes[at]);
        const uint8x16_t product =
            veorq_u8(vqtbl1q_u8(low, vandq_u8(x, vdupq_n_u8(15))), vqtbl1q_u8(high, vshrq_n_u8(x, 4)));
        vst1q_u8(sum + at, veorq_u8(vld1q_u8(sum + at), product));
    }
    return at;
}
#else
size_t add_vectors(uint8_t*, Packet, const Products&) { return 0; }
#endif

}  // namespace

uint8_t multiply(uint8_t a, uint8_t b) { return kProducts[a].of(b); }

uint8_t inverse(uint8_t a) {
    uint8_t result = 1;
    for (int bit = 1; bit < 8; ++bit) a = multiply(a, a), result = multiply(result, a);  // the 254th power
    return result;
}

void multiply_add(Bytes& sum, size_t at, Packet bytes, uint8_t factor) {
    if (sum.size() < at + bytes.size()) sum.resize(at + bytes.size());
    uint8_t* const to = sum.data() + at;
    const Products& products = kProducts[factor];
    for (size_t i = add_vectors(to, bytes, products); i < bytes.size(); ++i) to[i] ^= products.of(bytes[i]);
}

}  // namespace ssicd::galois
