#include "cipher.hpp"

#include <bit>
#include <cstring>
#include <stdexcept>
#include <string_view>
#include <utility>

#include "../../fec/crc.hpp"

namespace ssicd {
namespace {

constexpr size_t kKindAt = kHeaderBytes + 1, kLengthAt = kKindAt + 1, kSourceAt = kLengthAt + 2;
constexpr size_t kSequenceAt = kSourceAt + kSourceBytes;

Aead run_key(Packet key, uint32_t flow, Packet name) {
    constexpr std::string_view kLabel = "ssicd run key";
    constexpr std::array<uint8_t, Aead::kKey> kNoKey{};
    std::array<uint8_t, kLabel.size() + 3> info;
    put_big_endian(std::ranges::copy(kLabel, info.data()).out, 3, flow);
    return {key.empty() ? kNoKey : key, name, info};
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

Source source_of(uint64_t epoch, uint64_t run, Packet salt) {
    Source source{};
    put_big_endian(source.data(), kEpochBytes, epoch);
    put_big_endian(&source[kEpochBytes], kRunBytes, run);
    std::ranges::copy(salt, &source[kEpochBytes + kRunBytes]);
    return source;
}

Aead::Nonce nonce_of(Packet salt, uint64_t counter) {
    constexpr int kCountBits = 46;  // beside the top two, which tell packets, repair and keep-alives apart
    if (!salt.empty()) counter = counter >> 62 << kCountBits | counter % (1ull << kCountBits);
    Aead::Nonce nonce{};
    put_big_endian(&nonce[4], 8, counter);
    std::ranges::copy(salt, nonce.begin());
    return nonce;
}

Stamp::Stamp(Packet frame)
    : version(frame[0] & kVersionMask),
      suite(frame[kHeaderBytes]),
      kind(frame[kKindAt]),
      length(big_endian(frame.subspan(kLengthAt, 2))),
      source(frame.subspan(kSourceAt, kSourceBytes)),
      epoch(big_endian(source.first(kEpochBytes))),
      run(big_endian(source.subspan(kEpochBytes, kRunBytes))),
      sequence(big_endian(frame.subspan(kSequenceAt, 8))) {}

bool is_intact(Packet frame) {
    if (frame.size() < kOverhead) return false;
    const size_t length = kOverhead + Stamp(frame).length;
    return length <= frame.size() && crc32(frame.first(length)) == kCrcResidue;
}

void add_crc(std::span<uint8_t> frame) {
    const uint32_t crc = crc32(frame.first(frame.size() - sizeof crc));
    std::memcpy(frame.last(sizeof crc).data(), &crc, sizeof crc);
}

Flow::Flow(uint32_t number, Packet header, Packet flips)
    : number(number), header(copy_of(header)), flips(flips) {
    if (header.size() != kHeaderBytes || flips.size() != kVcsBits * kHeaderBytes)
        throw std::invalid_argument("the header or its flips have the wrong length");
}

RunCipher::RunCipher(Packet key, const Flow& flow, Packet name)
    : key_(copy_of(key)), name_(copy_of(name)), aead_(run_key(key, flow.number, name)), flips_(flow.flips) {
    if (!key.empty() && key.size() != Aead::kKey) throw std::invalid_argument("a key has 32 bytes");
    std::ranges::copy(flow.header, header_.begin());
}

void RunCipher::write_head(uint8_t kind, Packet source, uint64_t sequence, size_t length,
                           uint8_t* __restrict frame) {
    std::ranges::copy(header_, frame);
    const uint32_t vcs = sequence & kVcsMask;
    for (uint32_t changed = vcs ^ std::exchange(vcs_, vcs); changed; changed &= changed - 1) {
        const uint8_t* flips = &flips_[std::countr_zero(changed) * kHeaderBytes];
        for (size_t i = 0; i < kHeaderBytes; ++i) frame[i] ^= flips[i];
    }
    std::copy_n(frame, kHeaderBytes, header_.begin());
    frame[kHeaderBytes] = !key_.empty(), frame[kKindAt] = kind;
    put_big_endian(frame + kLengthAt, 2, length);
    std::ranges::copy(source, frame + kSourceAt);
    put_big_endian(frame + kSequenceAt, 8, sequence);
}

void RunCipher::seal(uint8_t kind, Packet source, uint64_t sequence, Packet payload, uint8_t* frame) {
    write_head(kind, source, sequence, payload.size(), frame);
    const bool secret = !key_.empty();
    const size_t clear = kPayloadStart + (secret ? 0 : payload.size());
    if (!secret && !payload.empty()) std::memmove(frame + kPayloadStart, payload.data(), payload.size());
    const Aead::Nonce nonce = nonce_of(Stamp({frame, kOverhead}).nonce_salt(), sequence);
    aead_.encrypt(nonce, {frame, clear}, secret ? payload : Packet{}, frame + clear);
}

Bytes RunCipher::restore(Packet source, uint64_t sequence, Packet body, Bytes room) {
    room.resize(kOverhead + body.size() - Aead::kTag);
    write_head(0, source, sequence, body.size() - Aead::kTag, room.data());
    put(&room[kPayloadStart], body);
    return room;
}

bool RunCipher::open(Packet frame, const Stamp& stamp, uint8_t* payload) const {
    const size_t end = kPayloadStart + stamp.length, clear = key_.empty() ? end : kPayloadStart;
    if (stamp.length > kMaxPayload || frame.size() < end + Aead::kTag || !same(stamp.key_name(), name_))
        return false;
    if (key_.empty()) std::memcpy(payload, &frame[kPayloadStart], stamp.length);
    return aead_.decrypt(nonce_of(stamp.nonce_salt(), stamp.sequence), frame.first(clear),
                         frame.subspan(clear, end + Aead::kTag - clear), payload);
}

}  // namespace ssicd
