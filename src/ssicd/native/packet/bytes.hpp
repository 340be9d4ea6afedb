// Views of packets, and numbers in network byte order.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>
#include <string_view>
#include <utility>
#include <vector>

namespace ssicd {

using Packet = std::span<const uint8_t>;
using Bytes = std::vector<uint8_t>;

inline Bytes copy_of(Packet bytes) { return {bytes.begin(), bytes.end()}; }

// GCC 12 turns these into memmove and memcmp, but not their like in std::ranges.
inline void put(uint8_t* to, Packet bytes) { std::copy(bytes.begin(), bytes.end(), to); }
inline bool same(Packet a, Packet b) { return std::equal(a.begin(), a.end(), b.begin(), b.end()); }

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

/// Reads big-endian fields of given lengths, one after another. The caller sees that there are enough bytes.
struct FieldReader {
    uint64_t operator()(size_t bytes) {
        const uint64_t value = big_endian(rest.first(bytes));
        return rest = rest.subspan(bytes), value;
    }

    Packet rest;
};

/// Each field is a value and its length.
inline Bytes join_fields(std::initializer_list<std::pair<uint64_t, int>> fields) {
    Bytes all;
    for (const auto& [value, bytes] : fields) {
        all.resize(all.size() + bytes);
        put_big_endian(&all[all.size() - bytes], bytes, value);
    }
    return all;
}

inline uint64_t hash_of(Packet bytes) {
    return std::hash<std::string_view>()({reinterpret_cast<const char*>(bytes.data()), bytes.size()});
}

}  // namespace ssicd
