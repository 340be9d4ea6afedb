#include "session.hpp"

#include <stdexcept>
#include <utility>

namespace ssicd {
namespace {

constexpr size_t kKeepaliveWindow = 1024;
constexpr uint8_t kKeepaliveKind = 4;
constexpr uint64_t kHalfVcsRange = 1 << (kVcsBits - 1);

/// After so many seconds of silence the peer may have restarted, and a bare VCS proves nothing.
constexpr double kVcsTrust = 2;

std::vector<Bytes> checked(std::vector<Bytes> keys) {
    if (keys.empty()) throw std::invalid_argument("need a key, which may be empty");
    for (const Bytes& key : keys)
        if (!key.empty() && key.size() != Aead::kKey) throw std::invalid_argument("a key has 32 bytes");
    return keys;
}

bool is_later(Packet run, Packet than) {
    return than.empty() || big_endian(run.first(kEpochBytes)) > big_endian(than.first(kEpochBytes));
}

}  // namespace

Session::Session(const Flow& inbound, const Flow& outbound, std::vector<Bytes> keys, Packet peer_run,
                 uint64_t start)
    : inbound(inbound),
      outbound(outbound),
      keys_(checked(std::move(keys))),
      own_(keys_[0], outbound, {}),
      peer_(keys_[0], inbound, peer_run),
      window_(start, kWindow),
      keepalives_(0, kKeepaliveWindow) {}

void Session::set_keys(std::vector<Bytes> keys) {
    const std::lock_guard lock(mutex_);
    keys_ = checked(std::move(keys));
    own_ = RunCipher(keys_[0], outbound, own_.run());
    peer_ = RunCipher(keys_[0], inbound, peer_.run());
}

void Session::begin_run(Packet run, uint64_t sequence) {
    const std::lock_guard lock(mutex_);
    own_ = RunCipher(keys_[0], outbound, run);
    sequence_ = sequence;
    keepalive_sequence_ = kKeepalives + sequence + kHalfVcsRange;  // so their VCS is far from the others'
}

void Session::seal(uint8_t kind, Packet payload, uint8_t* frame) {
    const std::lock_guard lock(mutex_);
    packets_sent_ += kind == 0;
    own_.seal(kind, ++sequence_, payload, frame);
}

void Session::seal_keepalive(Packet payload, uint8_t* frame) {
    const std::lock_guard lock(mutex_);
    own_.seal(kKeepaliveKind, ++keepalive_sequence_, payload, frame);
}

Receipt Session::receive(Packet frame, double now, uint8_t* payload) {
    if (frame.size() < kOverhead) return drop(Drop::cut_short);
    const Stamp stamp(frame);
    const bool is_keepalive = stamp.sequence >= kKeepalives;
    Window& window = is_keepalive ? keepalives_ : window_;

    const std::lock_guard lock(mutex_);
    const bool same_run = same(stamp.run, peer_.run());
    if (same_run)
        if (const auto refusal = window.refusal(stamp.sequence)) return drop(*refusal);
    if (!peer_.open(frame, stamp, payload)) {
        auto cipher = try_other_keys(frame, stamp, payload);
        if (!cipher) return drop(diagnose(frame, stamp));
        if (!same_run) {
            if (!is_later(stamp.run, peer_.run())) return drop(Drop::old_run), Receipt{Receipt::kOldRun};
            window_ = Window(0, kWindow), keepalives_ = Window(0, kKeepaliveWindow);
            arrived_ = known_end_ = 0, advanced_ = kNever;
        }
        peer_ = std::move(*cipher);
    }

    Receipt receipt{same_run ? Receipt::kAccepted : Receipt::kNewRun};
    if (is_keepalive) {
        // Their window is not stored, so after a restart the last frame that each names tells its age.
        if (stamp.length < kKeepaliveBytes) return drop(Drop::cut_short);
        const uint64_t sent = std::min(big_endian({payload, 8}), kKeepalives - 1) + 1;
        if (sent < window_.start) return drop(Drop::replayed);
        receipt.gap = advance(sent, sent, now);
    } else {
        receipt.gap = advance(stamp.sequence, stamp.sequence + 1, now);
        ++arrived_;
    }
    window.mark(stamp.sequence);
    first_heard_ = std::min(first_heard_, now), last_heard_ = now;
    return receipt;
}

/// The peer has sent all numbers below `end`; those below `sent_before` came before the frame at hand.
std::optional<Gap> Session::advance(uint64_t sent_before, uint64_t end, double now) {
    if (end < known_end_) return std::nullopt;
    // A run starts at a random number, so all that its first frame shows is that one may have come before.
    const uint64_t first = known_end_ ? known_end_ : std::max<uint64_t>(sent_before, 1) - 1;
    const double since = std::exchange(advanced_, now);
    known_end_ = end;
    if (first >= sent_before) return std::nullopt;
    return Gap{inbound.number, first, sent_before - first, since, now};
}

bool Session::is_authentic(Packet frame) const {
    if (frame.size() < kOverhead) return false;
    const Stamp stamp(frame);
    uint8_t payload[kMaxPayload];
    std::unique_lock lock(mutex_);
    const std::vector<Bytes> keys = keys_;
    const RunCipher in_use = peer_;
    lock.unlock();  // a good frame must not wait for a guess
    return in_use.open(frame, stamp, payload) || std::ranges::any_of(keys, [&](const Bytes& key) {
               return RunCipher(key, inbound, stamp.run).open(frame, stamp, payload);
           });
}

std::optional<RunCipher> Session::try_other_keys(Packet frame, const Stamp& stamp, uint8_t* payload) const {
    for (const Bytes& key : keys_) {
        if (same(key, peer_.key()) && same(stamp.run, peer_.run())) continue;
        if (RunCipher cipher(key, inbound, stamp.run); cipher.open(frame, stamp, payload)) return cipher;
    }
    return std::nullopt;
}

Receipt Session::drop(Drop reason) {
    drops.add(reason);
    return {};
}

Drop Session::diagnose(Packet frame, const Stamp& stamp) const {
    if (frame.size() < kOverhead + stamp.length) return Drop::cut_short;
    if (!is_intact(frame)) return Drop::corrupt;
    return stamp.suite == !keys_[0].empty() ? Drop::wrong_key : Drop::wrong_suite;
}

void Session::refuse_up_to(Packet run, uint64_t sequence) {
    const std::lock_guard lock(mutex_);
    if (same(run, peer_.run()) && sequence < kKeepalives)
        window_.start = std::max(window_.start, sequence + 1);
}

bool Session::lacks(uint64_t first, uint64_t count) const {
    const std::lock_guard lock(mutex_);
    for (uint64_t back = 1; back <= std::min<uint64_t>(count, kWindow); ++back) {
        const uint64_t number = first + count - back;
        if (number >= window_.start && !window_.refusal(number)) return true;
    }
    return false;
}

uint64_t Session::nearest(uint32_t vcs) const {
    const uint64_t top = window_.end() - 1, ahead = (vcs - top + kHalfVcsRange) & kVcsMask;
    const uint64_t number = top + ahead - kHalfVcsRange;
    return number < kKeepalives ? number : 0;  // it has gone below zero
}

uint64_t Session::nearest_sequence(uint32_t vcs) const {
    const std::lock_guard lock(mutex_);
    return nearest(vcs);
}

bool Session::has_seen(uint32_t vcs, double now) const {
    const std::lock_guard lock(mutex_);
    if (!(now - last_heard_ < kVcsTrust)) return false;
    const uint64_t keepalive = keepalives_.end() - 1 - ((keepalives_.end() - 1 - vcs) & kVcsMask);
    return window_.refusal(nearest(vcs)) == Drop::duplicate ||
           (keepalives_.end() > kKeepalives && keepalives_.refusal(keepalive) == Drop::duplicate);
}

Session::State Session::state() const {
    const std::lock_guard lock(mutex_);
    return {copy_of(own_.run()), copy_of(peer_.run()), sequence_, packets_sent_,
            window_.start,       window_.end(),        arrived_,  first_heard_};
}

}  // namespace ssicd
