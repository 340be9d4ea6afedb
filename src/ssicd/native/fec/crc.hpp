// The CRC-32 that ends an 802.11 frame, and a VC frame.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <span>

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

inline uint32_t crc32(std::span<const uint8_t> data) {
    uint32_t state = ~0u;
    for (; data.size() >= 8; data = data.subspan(8)) {
        uint64_t word;
        std::memcpy(&word, data.data(), 8);
        word ^= state, state = 0;
        for (int byte = 0; byte < 8; ++byte) state ^= kCrcTables[7 - byte][word >> 8 * byte & 0xff];
    }
    for (uint8_t byte : data) state = state >> 8 ^ kCrcTables[0][(state ^ byte) & 0xff];
    return ~state;
}

}  // namespace ssicd
