#include "session.hpp"

#include <bit>
#include <cstring>
#include <stdexcept>
#include <utility>

#include "crc.hpp"

namespace ssicd {
namespace {

constexpr size_t kKindAt = kHeaderBytes + 1, kLengthAt = kKindAt + 1, kRunAt = kLengthAt + 2;
constexpr size_t kSequenceAt = kRunAt + kRunBytes;

uint64_t big_endian(Packet bytes) {
    uint64_t value = 0;
    for (uint8_t byte : bytes) value = value << 8 | byte;
    return value;
}

void put_big_endian(uint8_t* to, int bytes, uint64_t value) {
    for (; bytes-- > 0; value >>= 8) to[bytes] = value;
}

}  // namespace

Stamp::Stamp(Packet frame)
    : kind(frame[kKindAt]),
      length(big_endian(frame.subspan(kLengthAt, 2))),
      run(frame.subspan(kRunAt, kRunBytes)),
      sequence(big_endian(frame.subspan(kSequenceAt, 8))) {}

RunCipher::RunCipher(Packet key, bool secret, Packet run, Packet header, Packet flips)
    : aead_(key), secret_(secret), has_run_(!run.empty()), flips_(flips) {
    if ((has_run_ && run.size() != kRunBytes) || header.size() != kHeaderBytes ||
        flips.size() != kVcsBits * kHeaderBytes)
        throw std::invalid_argument("the run, the header or its flips have the wrong length");
    std::ranges::copy(run, run_.begin());
    std::ranges::copy(header, header_.begin());
}

void RunCipher::seal(uint8_t kind, uint64_t sequence, Packet payload, uint8_t* __restrict frame) {
    std::ranges::copy(header_, frame);
    const uint32_t vcs = sequence & ((1 << kVcsBits) - 1);
    for (uint32_t changed = vcs ^ std::exchange(vcs_, vcs); changed; changed &= changed - 1) {
        const uint8_t* flips = &flips_[std::countr_zero(changed) * kHeaderBytes];
        for (size_t i = 0; i < kHeaderBytes; ++i) frame[i] ^= flips[i];
    }
    std::copy_n(frame, kHeaderBytes, header_.begin());
    frame[kHeaderBytes] = secret_, frame[kKindAt] = kind;
    put_big_endian(frame + kLengthAt, 2, payload.size());
    std::ranges::copy(run_, frame + kRunAt);
    put_big_endian(frame + kSequenceAt, 8, sequence);

    const size_t clear = kPayloadStart + (secret_ ? 0 : payload.size());
    if (!secret_) std::ranges::copy(payload, frame + kPayloadStart);
    aead_.encrypt(sequence, {frame, clear}, secret_ ? payload : Packet{}, frame + clear);
    const size_t checked = kPayloadStart + payload.size() + Aead::kTag;
    const uint32_t crc = crc32({frame, checked});
    std::memcpy(frame + checked, &crc, sizeof crc);
}

bool RunCipher::open(Packet frame, const Stamp& stamp, uint8_t* payload) {
    const size_t end = kPayloadStart + stamp.length, clear = secret_ ? kPayloadStart : end;
    if (stamp.length > kMaxPayload || frame.size() < end + Aead::kTag || !is_of(stamp.run)) return false;
    if (!secret_) std::memcpy(payload, &frame[kPayloadStart], stamp.length);
    return aead_.decrypt(stamp.sequence, frame.first(clear), frame.subspan(clear, end + Aead::kTag - clear),
                         payload);
}

Window::Verdict Window::judge(uint64_t number) const {
    if (number >= end_) return Verdict::kFresh;
    if (end_ - number > size()) return Verdict::kTooLate;
    if (seen_[number / 64 % seen_.size()] >> number % 64 & 1) return Verdict::kDuplicate;
    return number < start ? Verdict::kReplayed : Verdict::kFresh;
}

void Window::mark(uint64_t number) {
    if (number >= end_) {
        if (number - end_ >= size()) std::ranges::fill(seen_, 0);
        else
            for (; end_ < number; ++end_) word(end_) &= ~(1ull << end_ % 64);
        end_ = std::max(number + 1, number);  // the last number of all must not wrap it
    }
    word(number) |= 1ull << number % 64;
}

}  // namespace ssicd
