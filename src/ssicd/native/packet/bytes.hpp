// Views of packets, and numbers in network byte order.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

namespace ssicd {

using Packet = std::span<const uint8_t>;
using Bytes = std::vector<uint8_t>;

inline Bytes copy_of(Packet bytes) { return {bytes.begin(), bytes.end()}; }
inline bool same(Packet a, Packet b) { return std::ranges::equal(a, b); }

inline uint64_t big_endian(Packet bytes) {
    uint64_t value = 0;
    for (uint8_t byte : bytes) value = value << 8 | byte;
    return value;
}

inline uint64_t little_endian(Packet bytes) {
    uint64_t value = 0;
    for (size_t i = bytes.size(); i-- > 0;) value = value << 8 | bytes[i];
    return value;
}

inline void put_big_endian(uint8_t* to, int bytes, uint64_t value) {
    for (; bytes-- > 0; value >>= 8) to[bytes] = value;
}

}  // namespace ssicd
