// The frames that do without the coded header: compact packets, and those of repair. See
// docs/repair-format.md.
#pragma once

#include "cipher.hpp"

namespace ssicd {

enum class ShortKind { kPacket, kRequest, kMark, kParity };

constexpr uint32_t kShortVersion = 6;
constexpr size_t kShortHeader = 8;
constexpr size_t kRepairHeader = kShortHeader + 2, kRepairOverhead = kRepairHeader + Aead::kTag;

/// The nonces of repair frames begin here, which no sequence number reaches.
constexpr uint64_t kRepairNonces = 1ull << 62;

inline bool is_short(Packet frame) { return !frame.empty() && (frame[0] & 7) == kShortVersion; }

/// What stands for a run in a short frame. A sender makes it differ from that of its run before.
inline uint8_t selector_of(Packet run) { return run.back(); }

/// A packet's payload and tag, which is all of its frame that a receiver could not work out.
inline Packet body_of(Packet frame) { return frame.subspan(kPayloadStart, Stamp(frame).length + Aead::kTag); }

/// The number with these low 32 bits that is nearest to `near`.
inline uint64_t widen(uint32_t low, uint64_t near) {
    const int64_t wide = int64_t(near) + int32_t(low - uint32_t(near));
    return wide < 0 ? low : wide;
}

struct ShortHeader {
    /// `frame` has at least kShortHeader bytes.
    static ShortHeader read(Packet frame) {
        return {(flow_of(frame) & ~7u) | 1, ShortKind(frame[2] >> 4), frame[3],
                uint32_t(big_endian(frame.subspan(4, 4)))};
    }

    std::array<uint8_t, kShortHeader> bytes() const {
        std::array<uint8_t, kShortHeader> all{uint8_t((flow & ~7u) | kShortVersion), uint8_t(flow >> 8),
                                              uint8_t(flow >> 16 | unsigned(kind) << 4), selector};
        put_big_endian(&all[4], 4, number);
        return all;
    }

    uint32_t flow;  // as in the VC frames of its connection
    ShortKind kind;
    uint8_t selector;
    uint32_t number;  // the low bits of a packet's sequence number, or a repair frame's own
};

/// The header that makes a packet's body_of() a compact frame.
inline ShortHeader compact_header(Packet frame) {
    const Stamp stamp(frame);
    return {flow_of(frame), ShortKind::kPacket, selector_of(stamp.run), uint32_t(stamp.sequence)};
}

}  // namespace ssicd
