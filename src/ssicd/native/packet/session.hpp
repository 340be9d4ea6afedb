// The state of one connection that every frame touches, and the rules for accepting a frame once.
// ssicd.vc.connection decides what to answer to control frames. See docs/frame.md.
#pragma once

#include <limits>
#include <mutex>

#include "short_frame.hpp"
#include "window.hpp"

namespace ssicd {

constexpr double kNever = -std::numeric_limits<double>::infinity();

using Run = std::array<uint8_t, kRunBytes>;

/// Frames that the peer has sent, as a later frame shows, and that have not come.
struct Gap {
    uint32_t flow;
    uint64_t first, count;  // of their sequence numbers
    double since, until;    // when the frames on either side of them came
};

/// What became of a frame.
struct Receipt {
    enum Verdict {
        kDropped,
        kLate,      // dropped unverified, as its number is used up
        kOldRun,    // dropped although authentic, as the peer has since begun a later run
        kUnproven,  // the same, as its run has yet to show that it is no recording
        kAccepted,  // fresh and authentic
        kNewRun,    // the same, and the first of a run that does not continue the last
    };

    bool accepted() const { return verdict >= kAccepted; }

    Verdict verdict = kDropped;
    std::optional<Gap> gap{};
    uint64_t next_epoch = 0;  // with kOldRun, the least that would be followed
};

/// Each key orders the peer's runs by itself, so that what one has vouched for ends with it.
struct SessionKey {
    Bytes secret;
    uint64_t next_epoch;  // one more than the highest that has been followed under it
};

/// Any thread may call it. Its lock is held for one frame's cryptography at most.
class Session {
  public:
    static constexpr size_t kWindow = 1 << 16;  // how many frames late the only good copy may come
    static constexpr size_t kKeepaliveBytes = 41;
    static constexpr size_t kArrivals = 16;
    static constexpr size_t kWays = 12;  // in which a packet can come: whole, or by a method of recovery

    /// The first key seals, and any may open; a lone empty one makes the connection insecure. Frames
    /// of `peer_run` are accepted from the sequence number `start` on.
    Session(const Flow& inbound, const Flow& outbound, std::vector<SessionKey> keys, Packet peer_run,
            uint64_t start);

    /// The runs go on, so no frame on its way is lost.
    void set_keys(std::vector<Bytes> secrets);

    /// Its first frame will have the number after `sequence`.
    void begin_run(Packet run, uint64_t sequence);

    /// Changes to a run that goes on with the numbers of this one.
    void continue_in(Packet run);

    /// While this is set, a run of another lineage is followed only from a frame that names our own run.
    void require_proof(bool required);

    /// Writes the next frame, which has kOverhead bytes more than its payload.
    void seal(uint8_t kind, Packet payload, uint8_t* frame);
    void seal_keepalive(Packet payload, uint8_t* frame);

    /// `frame` is of the inbound flow. Unless it is kDropped, its payload is written.
    Receipt receive(Packet frame, double now, uint8_t* payload);

    /// Makes the VC frame of a packet that came compact or was rebuilt, or counts why it cannot.
    bool restore(uint8_t selector, uint32_t sequence, Packet body, Bytes& frame);

    /// A repair frame; or nothing, once the run's numbers for them are used up.
    Bytes seal_repair(ShortKind kind, Packet payload);

    /// The payload of a repair frame of the inbound flow, if that is fresh and authentic.
    std::optional<Packet> open_repair(Packet frame);

    /// A repair frame has shown that the peer has sent all numbers below `end`.
    std::optional<Gap> note_sent_before(uint64_t end, double now);

    uint64_t window_end() const;

    /// Whether the peer sealed this frame, at any time. Changes nothing.
    bool is_authentic(Packet frame) const;

    /// Refuses the frames of that run up to `sequence`, which may be recordings.
    void refuse_up_to(Packet run, uint64_t sequence);

    /// Whether any of `count` frames from `first` on could still be accepted.
    bool lacks(uint64_t first, uint64_t count) const;

    /// The sequence number with this VCS that is nearest to those of the peer's run.
    uint64_t nearest_sequence(uint32_t vcs) const;

    /// Whether the frame with this VCS has been accepted, so that a damaged copy is of no more use.
    bool has_seen(uint32_t vcs, double now) const;

    /// When the last kArrivals packets came, oldest first. One that a later frame overtook is left out.
    std::vector<double> arrivals() const;

    struct State {
        Bytes own_run, peer_run;
        uint64_t sequence;                  // of the last frame sealed, keep-alives aside
        uint64_t packets_sent;              // in all runs
        uint64_t window_start, window_end;  // of the peer's run
        uint64_t arrived;                   // frames of the peer's run, keep-alives aside
        double first_heard, last_heard;
        uint64_t keepalive_sequence, keepalives_end;  // the same as `sequence` and `window_end`
        std::vector<uint64_t> next_epochs;            // by key
    };
    State state() const;

    const Flow inbound, outbound;
    Drops drops;
    std::array<Counter, kWays> delivered;

  private:
    Receipt drop(Drop reason, Receipt::Verdict verdict = Receipt::kDropped);
    Drop diagnose(Packet frame, const Stamp& stamp) const;
    std::optional<RunCipher> try_other_keys(Packet frame, const Stamp& stamp, uint8_t* payload) const;
    Receipt refuse(const SessionKey& key);
    Receipt consider_run(const Stamp& stamp, Packet payload, const SessionKey& key);
    std::optional<Gap> advance(uint64_t sent_before, uint64_t end, double now);
    uint64_t nearest(uint32_t vcs) const;
    RunCipher* selected(uint8_t selector);

    mutable std::mutex mutex_;
    std::vector<SessionKey> keys_;
    RunCipher own_, peer_;
    RunCipher previous_;     // the run that the peer's continues, if any
    uint64_t handover_ = 0;  // whose frames all have lower numbers than this
    bool requires_proof_ = false;
    uint64_t sequence_ = 0, keepalive_sequence_ = 0, packets_sent_ = 0;
    uint64_t repairs_sealed_ = 0;  // in this run
    Window window_, keepalives_;
    Window repairs_{0, 1024}, previous_repairs_{0, 1024};
    uint64_t arrived_ = 0;
    uint64_t known_end_ = 0;  // one past the highest number that the peer is known to have sent
    double advanced_ = kNever, first_heard_ = -kNever, last_heard_ = kNever;
    std::array<double, kArrivals> arrivals_{};  // a ring
    uint64_t arrivals_noted_ = 0;
};

}  // namespace ssicd
