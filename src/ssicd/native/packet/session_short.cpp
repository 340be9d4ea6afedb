// The part of Session that deals with short frames. They name their run by one byte, so they can never make
// the session follow another.
#include "session.hpp"

namespace ssicd {

RunCipher* Session::selected(uint8_t selector) {
    for (RunCipher* cipher : {&peer_, &previous_})
        if (!cipher->run().empty() && selector_of(cipher->run()) == selector) return cipher;
    return drops.add(Drop::unknown_run), nullptr;
}

bool Session::restore(uint8_t selector, uint32_t sequence, Packet body, Bytes& frame) {
    if (body.size() < Aead::kTag || body.size() > kMaxPayload + Aead::kTag)
        return drops.add(Drop::cut_short), false;
    const std::lock_guard lock(mutex_);
    RunCipher* const cipher = selected(selector);
    if (!cipher) return false;
    frame.resize(kOverhead + body.size() - Aead::kTag);
    cipher->restore(widen(sequence, window_.end()), body, frame.data());
    return true;
}

Bytes Session::seal_repair(ShortKind kind, Packet payload) {
    const std::lock_guard lock(mutex_);
    if (repairs_sealed_ > UINT32_MAX) return {};
    const uint32_t number = repairs_sealed_++;
    Bytes frame(kRepairOverhead + payload.size());
    std::ranges::copy(ShortHeader{outbound.number, kind, selector_of(own_.run()), number}.bytes(),
                      frame.begin());
    put_big_endian(&frame[kShortHeader], 2, payload.size());
    const size_t end = std::ranges::copy(payload, &frame[kRepairHeader]).out - frame.data();
    own_.aead().encrypt(kRepairNonces + number, Packet(frame).first(end), {}, &frame[end]);
    return frame;
}

std::optional<Packet> Session::open_repair(Packet frame) {
    const size_t length =
        frame.size() < kRepairOverhead ? frame.size() : big_endian(frame.subspan(kShortHeader, 2));
    if (frame.size() < kRepairOverhead + length) return drops.add(Drop::cut_short), std::nullopt;
    const ShortHeader header = ShortHeader::read(frame);
    const std::lock_guard lock(mutex_);
    const RunCipher* const cipher = selected(header.selector);
    if (!cipher) return std::nullopt;
    Window& window = cipher == &peer_ ? repairs_ : previous_repairs_;
    if (const auto refusal = window.refusal(header.number)) return drops.add(*refusal), std::nullopt;

    auto holds = [&](const RunCipher& one) {
        uint8_t nothing[1];
        return one.aead().decrypt(kRepairNonces + header.number, frame.first(kRepairHeader + length),
                                  frame.subspan(kRepairHeader + length, Aead::kTag), nothing);
    };
    auto holds_under = [&](const SessionKey& key) {
        return !same(key.secret, cipher->key()) && holds(RunCipher(key.secret, inbound, cipher->run()));
    };
    if (!holds(*cipher) && std::ranges::none_of(keys_, holds_under))
        return drops.add(Drop::bad_repair), std::nullopt;
    window.mark(header.number);
    return frame.subspan(kRepairHeader, length);
}

std::optional<Gap> Session::note_sent_before(uint64_t end, double now) {
    const std::lock_guard lock(mutex_);
    return known_end_ && end > known_end_ ? advance(end, end, now) : std::nullopt;
}

uint64_t Session::window_end() const {
    const std::lock_guard lock(mutex_);
    return window_.end();
}

}  // namespace ssicd
