// The CRC-32 that ends an 802.11 frame, and a VC frame.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <span>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace ssicd {

constexpr uint32_t kCrcResidue = 0x2144DF1C;  // of any message followed by its own CRC

/// [zero bytes that follow][byte]: its share of the CRC-32.
inline constexpr auto kCrcTables = [] {
    std::array<std::array<uint32_t, 256>, 8> tables{};
    for (uint32_t byte = 0; byte < 256; ++byte)
        for (uint32_t state = byte; auto& table : tables) {
            for (int bit = 0; bit < 8; ++bit) state = state >> 1 ^ (state & 1) * 0xEDB88320;
            table[byte] = state;
        }
    return tables;
}();

inline uint32_t advance_crc(uint32_t state, std::span<const uint8_t> data) {
    for (; data.size() >= 8; data = data.subspan(8)) {
        uint64_t word;
        std::memcpy(&word, data.data(), 8);
        word ^= state, state = 0;
        for (int byte = 0; byte < 8; ++byte) state ^= kCrcTables[7 - byte][word >> 8 * byte & 0xff];
    }
    for (uint8_t byte : data) state = state >> 8 ^ kCrcTables[0][(state ^ byte) & 0xff];
    return state;
}

#if defined(__x86_64__)
/// Folds each 16 bytes onto the next by carry-less multiplication. `data` has at least that many.
[[gnu::target("pclmul")]] inline uint32_t fold_crc(uint32_t state, std::span<const uint8_t> data) {
    const __m128i shifts = _mm_set_epi64x(0x0CCAA009E, 0x1751997D0);  // x^96 and x^160, reflected
    const auto* block = reinterpret_cast<const __m128i*>(data.data());
    __m128i sum = _mm_loadu_si128(block) ^ _mm_cvtsi32_si128(state);
    for (size_t i = 1; i < data.size() / 16; ++i)
        sum = _mm_clmulepi64_si128(sum, shifts, 0x00) ^ _mm_clmulepi64_si128(sum, shifts, 0x11) ^
              _mm_loadu_si128(block + i);
    uint8_t folded[16];
    std::memcpy(folded, &sum, sizeof sum);
    return advance_crc(advance_crc(0, folded), data.last(data.size() % 16));
}
#endif

inline uint32_t crc32(std::span<const uint8_t> data) {
#if defined(__x86_64__)
    if (data.size() >= 32 && __builtin_cpu_supports("pclmul")) return ~fold_crc(~0u, data);
#endif
    return ~advance_crc(~0u, data);
}

}  // namespace ssicd
