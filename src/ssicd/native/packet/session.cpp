#include "session.hpp"

#include <stdexcept>
#include <utility>

namespace ssicd {
namespace {

constexpr size_t kKeepaliveWindow = 1024;
constexpr uint8_t kWelcomeKind = 2, kRefusalKind = 3, kKeepaliveKind = 4;
constexpr uint64_t kHalfVcsRange = 1 << (kVcsBits - 1);

/// After so many seconds of silence the peer may have restarted, and a bare VCS proves nothing.
constexpr double kVcsTrust = 2;

std::vector<SessionKey> checked(std::vector<SessionKey> keys) {
    if (keys.empty()) throw std::invalid_argument("need a key, which may be empty");
    for (const auto& [secret, next_epoch] : keys)
        if (!secret.empty() && secret.size() != Aead::kKey) throw std::invalid_argument("a key has 32 bytes");
    return keys;
}

auto find_key(std::vector<SessionKey>& keys, Packet secret) {
    return std::ranges::find_if(keys, [&](const SessionKey& key) { return same(key.secret, secret); });
}

bool are_kin(Packet run, Packet other) {
    return !other.empty() &&
           same(run.subspan(kEpochBytes, kLineageBytes), other.subspan(kEpochBytes, kLineageBytes));
}

/// The sender had used all numbers below this when it sealed the frame. A keep-alive's payload says so.
uint64_t sent_before(const Stamp& stamp, const uint8_t* payload) {
    return stamp.sequence < kKeepalives ? stamp.sequence
                                        : std::min(big_endian({payload, 8}), kKeepalives - 1) + 1;
}

}  // namespace

Session::Session(const Flow& inbound, const Flow& outbound, std::vector<SessionKey> keys, Packet peer_run,
                 uint64_t start)
    : inbound(inbound),
      outbound(outbound),
      keys_(checked(std::move(keys))),
      own_(keys_[0].secret, outbound, {}),
      peer_(keys_[0].secret, inbound, peer_run),
      previous_(keys_[0].secret, inbound, {}),
      window_(start, kWindow),
      keepalives_(0, kKeepaliveWindow) {}

void Session::set_keys(std::vector<Bytes> secrets) {
    const std::lock_guard lock(mutex_);
    std::vector<SessionKey> keys;
    for (const Bytes& secret : secrets) {
        const auto known = find_key(keys_, secret);
        keys.push_back({secret, known == keys_.end() ? 0 : known->next_epoch});
    }
    keys_ = checked(std::move(keys));
    own_ = RunCipher(keys_[0].secret, outbound, own_.run());
    for (RunCipher* cipher : {&peer_, &previous_})
        *cipher = RunCipher(keys_[0].secret, inbound, cipher->run());
}

void Session::continue_in(Packet run) {
    const std::lock_guard lock(mutex_);
    own_ = RunCipher(keys_[0].secret, outbound, run);
    repairs_sealed_ = 0;
}

void Session::require_proof(bool required) {
    const std::lock_guard lock(mutex_);
    requires_proof_ = required;
}

void Session::begin_run(Packet run, uint64_t sequence) {
    const std::lock_guard lock(mutex_);
    own_ = RunCipher(keys_[0].secret, outbound, run);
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
    const bool is_current = same(stamp.run, peer_.run()), is_previous = same(stamp.run, previous_.run());
    if (is_previous && is_keepalive) return drop(Drop::too_late, Receipt::kLate);
    const bool is_followed = is_current || (is_previous && stamp.sequence < handover_);
    if (is_followed)
        if (const auto refusal = window.refusal(stamp.sequence)) return drop(*refusal, Receipt::kLate);

    RunCipher& in_use = is_previous ? previous_ : peer_;
    std::optional<RunCipher> other;
    if (!in_use.open(frame, stamp, payload) && !(other = try_other_keys(frame, stamp, payload)))
        return drop(diagnose(frame, stamp));
    if (is_keepalive && stamp.length < kKeepaliveBytes) return drop(Drop::cut_short);
    SessionKey& key = *find_key(keys_, other ? other->key() : in_use.key());

    Receipt receipt = is_followed   ? Receipt{Receipt::kAccepted}
                      : is_previous ? refuse(key)
                                    : consider_run(stamp, {payload, stamp.length}, key);
    if (!receipt.accepted()) return receipt;
    if (other) in_use = std::move(*other);
    key.next_epoch = std::max(key.next_epoch, stamp.epoch() + 1);

    // The keep-alives' window is not stored, so after a restart the last frame that each names tells its age.
    const uint64_t before = sent_before(stamp, payload);
    if (is_keepalive && before < window_.start) return drop(Drop::replayed);
    receipt.gap = advance(before, before + !is_keepalive, now);
    arrived_ += !is_keepalive;
    if (stamp.is_packet() && stamp.sequence >= window.end()) arrivals_[arrivals_noted_++ % kArrivals] = now;
    window.mark(stamp.sequence);
    first_heard_ = std::min(first_heard_, now), last_heard_ = now;
    return receipt;
}

Receipt Session::refuse(const SessionKey& key) {
    drops.add(Drop::old_run);
    return {Receipt::kOldRun, {}, key.next_epoch};
}

/// Decides on the authentic frame of a run that is not followed. If it is from now on, prepares the windows.
Receipt Session::consider_run(const Stamp& stamp, Packet payload, const SessionKey& key) {
    if (stamp.epoch() < key.next_epoch) return refuse(key);
    const bool is_kin = are_kin(stamp.run, peer_.run());
    const bool names_our_run = (stamp.kind == kWelcomeKind || stamp.kind == kRefusalKind) &&
                               payload.size() >= kRunBytes && same(payload.first(kRunBytes), own_.run());
    if (requires_proof_ && !is_kin && !names_our_run) return drop(Drop::unproven_run, Receipt::kUnproven);

    keepalives_ = Window(0, kKeepaliveWindow);
    previous_repairs_ = std::exchange(repairs_, Window(0, kKeepaliveWindow));
    handover_ = sent_before(stamp, payload.data());
    if (is_kin && handover_ >= window_.end()) return previous_ = peer_, Receipt{Receipt::kAccepted};
    previous_ = RunCipher(key.secret, inbound, {});
    window_ = Window(0, kWindow);
    arrived_ = known_end_ = 0, advanced_ = kNever;
    return {Receipt::kNewRun};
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
    const std::vector<SessionKey> keys = keys_;
    const RunCipher in_use = peer_;
    lock.unlock();  // a good frame must not wait for a guess
    return in_use.open(frame, stamp, payload) || std::ranges::any_of(keys, [&](const SessionKey& key) {
               const bool is_tried = same(key.secret, in_use.key()) && same(stamp.run, in_use.run());
               return !is_tried && RunCipher(key.secret, inbound, stamp.run).open(frame, stamp, payload);
           });
}

std::optional<RunCipher> Session::try_other_keys(Packet frame, const Stamp& stamp, uint8_t* payload) const {
    for (const auto& [key, next_epoch] : keys_) {
        if (same(key, peer_.key()) && same(stamp.run, peer_.run())) continue;
        if (RunCipher cipher(key, inbound, stamp.run); cipher.open(frame, stamp, payload)) return cipher;
    }
    return std::nullopt;
}

Receipt Session::drop(Drop reason, Receipt::Verdict verdict) {
    drops.add(reason);
    return {verdict};
}

Drop Session::diagnose(Packet frame, const Stamp& stamp) const {
    if (frame.size() < kOverhead + stamp.length) return Drop::cut_short;
    if (!is_intact(frame)) return Drop::corrupt;
    return stamp.suite == !keys_[0].secret.empty() ? Drop::wrong_key : Drop::wrong_suite;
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

std::vector<double> Session::arrivals() const {
    const std::lock_guard lock(mutex_);
    std::vector<double> times;
    for (uint64_t back = std::min<uint64_t>(arrivals_noted_, kArrivals); back > 0; --back)
        times.push_back(arrivals_[(arrivals_noted_ - back) % kArrivals]);
    return times;
}

Session::State Session::state() const {
    const std::lock_guard lock(mutex_);
    State state{copy_of(own_.run()), copy_of(peer_.run()), sequence_,         packets_sent_,
                window_.start,       window_.end(),        arrived_,          first_heard_,
                last_heard_,         keepalive_sequence_,  keepalives_.end(), {}};
    for (const SessionKey& key : keys_) state.next_epochs.push_back(key.next_epoch);
    return state;
}

}  // namespace ssicd
