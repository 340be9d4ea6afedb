// The bytes of a virtual-connection (VC) frame: how it is sealed, opened and checked. See docs/frame.md.
#pragma once

#include <array>
#include <memory>
#include <optional>

#include "aead.hpp"

namespace ssicd {

constexpr size_t kHeaderBytes = 71, kFlowBits = 20, kVcsBits = 27, kRunBytes = 18, kEpochBytes = 6;
constexpr size_t kLineageBytes = 6;  // after the epoch; the runs of one process share them
constexpr size_t kPayloadStart = kHeaderBytes + 4 + kRunBytes + 8;
constexpr size_t kOverhead = kPayloadStart + Aead::kTag + 4;
constexpr size_t kMaxPayload = 9000;
constexpr uint32_t kVcsMask = (1 << kVcsBits) - 1;
constexpr uint16_t kEthertype = 0x88B5;

/// Keep-alives are numbered from here. Each takes one path, so it must leave no gap among other frames.
constexpr uint64_t kKeepalives = 1ull << 63;

/// Version, direction and connection number, from a frame of at least three bytes. Nothing checks them.
inline uint32_t flow_of(Packet frame) { return little_endian(frame.first(3)) & ((1 << kFlowBits) - 1); }

struct VcHeader {
    uint32_t flow, vcs;
};

/// From the first eight bytes of an undamaged frame; none if their CRC-16 fails.
std::optional<VcHeader> read_vc_header(Packet frame);

/// The fields that follow the header, in a frame of at least kOverhead bytes.
struct Stamp {
    explicit Stamp(Packet frame);

    bool is_packet() const { return kind == 0 && sequence < kKeepalives; }
    uint64_t epoch() const { return big_endian(run.first(kEpochBytes)); }

    uint8_t suite, kind;
    size_t length;
    Packet run;
    uint64_t sequence;
};

/// Whether the frame's CRC-32 holds, wherever its stamp says that it is.
bool is_intact(Packet frame);

/// One direction of a connection. Its coded header is affine in the VC sequence number (VCS).
struct Flow {
    /// `header` is that of VCS 0, and `flips` holds what each bit of the VCS flips in it.
    Flow(uint32_t number, Packet header, Packet flips);

    const uint32_t number;
    const Bytes header;
    const Packet flips;  // must outlive this
};

/// Seals or opens the frames of one run, which is the time for which a sender uses one key of its own.
class RunCipher {
  public:
    /// With an empty key, payloads stay readable and are only checked. An empty run opens nothing.
    RunCipher(Packet key, const Flow& flow, Packet run);

    Packet key() const { return key_; }
    Packet run() const { return run_; }

    /// Writes kOverhead bytes more than the payload, which has at most kMaxPayload.
    void seal(uint8_t kind, uint64_t sequence, Packet payload, uint8_t* frame);

    /// Writes stamp.length bytes, at most kMaxPayload. Returns whether the frame is of this run and
    /// its tag holds, which makes its CRC and whatever follows that irrelevant.
    bool open(Packet frame, const Stamp& stamp, uint8_t* payload) const;

    /// Makes a packet's whole frame again from its payload and tag, without verifying them.
    void restore(uint64_t sequence, Packet body, uint8_t* frame);

    const Aead& aead() const { return aead_; }

  private:
    void write_head(uint8_t kind, uint64_t sequence, size_t length, uint8_t* frame);

    Bytes key_, run_;
    Aead aead_;
    uint32_t vcs_ = 0;
    std::array<uint8_t, kHeaderBytes> header_{};  // of that VCS
    Packet flips_;
};

}  // namespace ssicd
