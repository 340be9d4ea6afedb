// What a connection does for every frame: seal it, or open it and accept it once. See docs/frame.md.
// ssicd.vc.connection decides which ciphers and window are in force.
#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <vector>

#include "aead.hpp"

namespace ssicd {

constexpr size_t kHeaderBytes = 71, kVcsBits = 27, kRunBytes = 18;
constexpr size_t kPayloadStart = kHeaderBytes + 4 + kRunBytes + 8;
constexpr size_t kOverhead = kPayloadStart + Aead::kTag + 4;
constexpr size_t kMaxPayload = 9000;

/// The fields that follow the header, in a frame of at least kOverhead bytes.
struct Stamp {
    explicit Stamp(Packet frame);

    uint8_t kind;
    size_t length;
    Packet run;
    uint64_t sequence;
};

/// The frames of one run in one direction.
class RunCipher {
  public:
    /// Unless `secret`, payloads stay readable and are only authenticated. An empty run opens nothing.
    /// `header` is that of VCS 0. `flips`, which must outlive this, is what each bit of the VCS flips in it.
    RunCipher(Packet key, bool secret, Packet run, Packet header, Packet flips);

    bool is_of(Packet run) const { return has_run_ && std::ranges::equal(run, run_); }

    /// Writes kOverhead bytes more than the payload, which has at most kMaxPayload.
    void seal(uint8_t kind, uint64_t sequence, Packet payload, uint8_t* frame);

    /// Writes stamp.length bytes, at most kMaxPayload. Returns whether the frame is of this run and
    /// its tag holds, which makes its CRC and whatever follows that irrelevant.
    bool open(Packet frame, const Stamp& stamp, uint8_t* payload);

  private:
    Aead aead_;
    bool secret_;
    bool has_run_;
    std::array<uint8_t, kRunBytes> run_{};
    uint32_t vcs_ = 0;
    std::array<uint8_t, kHeaderBytes> header_{};  // of that VCS
    Packet flips_;
};

/// Which numbers have been accepted: single ones, not ranges. Mark one only once its frame is verified.
class Window {
  public:
    enum class Verdict { kFresh, kDuplicate, kTooLate, kReplayed };

    /// Nothing below `start` is accepted. `size` is a multiple of 64.
    Window(uint64_t start, size_t size) : start(start), end_(start), seen_(size / 64) {}

    Verdict judge(uint64_t number) const;
    void mark(uint64_t number);

    /// One past the highest that has been accepted.
    uint64_t end() const { return end_; }

    uint64_t start;

  private:
    uint64_t size() const { return 64 * seen_.size(); }
    uint64_t& word(uint64_t number) { return seen_[number / 64 % seen_.size()]; }

    uint64_t end_;
    std::vector<uint64_t> seen_;
};

struct Session {
    std::shared_ptr<RunCipher> own, peer;
    std::shared_ptr<Window> window;
    uint64_t sequence = 0;  // of the last frame sealed
};

}  // namespace ssicd
