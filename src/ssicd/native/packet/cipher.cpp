#include "cipher.hpp"

#include <bit>
#include <cstring>
#include <stdexcept>
#include <string_view>
#include <utility>

#include "../fec/crc.hpp"

namespace ssicd {
namespace {

constexpr size_t kKindAt = kHeaderBytes + 1, kLengthAt = kKindAt + 1, kRunAt = kLengthAt + 2;
constexpr size_t kSequenceAt = kRunAt + kRunBytes;

Aead run_key(Packet key, uint32_t flow, Packet run) {
    constexpr std::string_view kLabel = "ssicd run key";
    constexpr std::array<uint8_t, Aead::kKey> kNoKey{};
    std::array<uint8_t, kLabel.size() + 3> info;
    put_big_endian(std::ranges::copy(kLabel, info.data()).out, 3, flow);
    return {key.empty() ? kNoKey : key, run, info};
}

void append_crc(uint8_t* frame, size_t checked) {
    const uint32_t crc = crc32({frame, checked});
    std::memcpy(frame + checked, &crc, sizeof crc);
}

}  // namespace

std::optional<VcHeader> read_vc_header(Packet frame) {
    constexpr int kCheckedBits = kFlowBits + kVcsBits;
    if (frame.size() < 8) return std::nullopt;
    const uint64_t fields = little_endian(frame.first(8));
    const uint64_t checked = fields & ((1ull << kCheckedBits) - 1);
    uint16_t crc = 0xffff;  // CRC-16-CCITT over six bytes, lowest first
    for (int byte = 0; byte < 6; ++byte) {
        crc ^= (checked >> 8 * byte & 0xff) << 8;
        for (int bit = 0; bit < 8; ++bit) crc = crc << 1 ^ (crc >> 15) * 0x1021;
    }
    if (crc != uint16_t(fields >> kCheckedBits)) return std::nullopt;
    return VcHeader{uint32_t(checked & ((1 << kFlowBits) - 1)), uint32_t(checked >> kFlowBits)};
}

Stamp::Stamp(Packet frame)
    : suite(frame[kHeaderBytes]),
      kind(frame[kKindAt]),
      length(big_endian(frame.subspan(kLengthAt, 2))),
      run(frame.subspan(kRunAt, kRunBytes)),
      sequence(big_endian(frame.subspan(kSequenceAt, 8))) {}

bool is_intact(Packet frame) {
    if (frame.size() < kOverhead) return false;
    const size_t length = kOverhead + Stamp(frame).length;
    return length <= frame.size() && crc32(frame.first(length)) == kCrcResidue;
}

Flow::Flow(uint32_t number, Packet header, Packet flips)
    : number(number), header(copy_of(header)), flips(flips) {
    if (header.size() != kHeaderBytes || flips.size() != kVcsBits * kHeaderBytes)
        throw std::invalid_argument("the header or its flips have the wrong length");
}

RunCipher::RunCipher(Packet key, const Flow& flow, Packet run)
    : key_(copy_of(key)), run_(copy_of(run)), aead_(run_key(key, flow.number, run)), flips_(flow.flips) {
    if ((!key.empty() && key.size() != Aead::kKey) || (!run.empty() && run.size() != kRunBytes))
        throw std::invalid_argument("the key or the run has the wrong length");
    std::ranges::copy(flow.header, header_.begin());
}

void RunCipher::write_head(uint8_t kind, uint64_t sequence, size_t length, uint8_t* __restrict frame) {
    if (run_.empty()) throw std::logic_error("there is no run to seal in");
    std::ranges::copy(header_, frame);
    const uint32_t vcs = sequence & kVcsMask;
    for (uint32_t changed = vcs ^ std::exchange(vcs_, vcs); changed; changed &= changed - 1) {
        const uint8_t* flips = &flips_[std::countr_zero(changed) * kHeaderBytes];
        for (size_t i = 0; i < kHeaderBytes; ++i) frame[i] ^= flips[i];
    }
    std::copy_n(frame, kHeaderBytes, header_.begin());
    frame[kHeaderBytes] = !key_.empty(), frame[kKindAt] = kind;
    put_big_endian(frame + kLengthAt, 2, length);
    std::ranges::copy(run_, frame + kRunAt);
    put_big_endian(frame + kSequenceAt, 8, sequence);
}

void RunCipher::seal(uint8_t kind, uint64_t sequence, Packet payload, uint8_t* frame) {
    write_head(kind, sequence, payload.size(), frame);
    const bool secret = !key_.empty();
    const size_t clear = kPayloadStart + (secret ? 0 : payload.size());
    if (!secret) std::ranges::copy(payload, frame + kPayloadStart);
    aead_.encrypt(sequence, {frame, clear}, secret ? payload : Packet{}, frame + clear);
    append_crc(frame, kPayloadStart + payload.size() + Aead::kTag);
}

void RunCipher::restore(uint64_t sequence, Packet body, uint8_t* frame) {
    write_head(0, sequence, body.size() - Aead::kTag, frame);
    std::ranges::copy(body, frame + kPayloadStart);
    append_crc(frame, kPayloadStart + body.size());
}

bool RunCipher::open(Packet frame, const Stamp& stamp, uint8_t* payload) const {
    const size_t end = kPayloadStart + stamp.length, clear = key_.empty() ? end : kPayloadStart;
    if (stamp.length > kMaxPayload || frame.size() < end + Aead::kTag || !same(stamp.run, run_)) return false;
    if (key_.empty()) std::memcpy(payload, &frame[kPayloadStart], stamp.length);
    return aead_.decrypt(stamp.sequence, frame.first(clear), frame.subspan(clear, end + Aead::kTag - clear),
                         payload);
}

}  // namespace ssicd
