#include "payload.hpp"

#include <stdexcept>

namespace ssicd {
namespace {

constexpr int kTailBits = 6;
constexpr int kScramblerPeriod = 127;  // in bits, and so also in bytes

/// The scrambler's sequence twice over, and where in it each group of seven first bits stands.
struct Sequence {
    uint8_t bytes[2 * kScramblerPeriod]{}, offset[128]{};

    constexpr Sequence() {
        for (int bit = 0, state = 1; bit < 8 * 2 * kScramblerPeriod; ++bit) {
            state = state << 1 | ((state >> 6 ^ state >> 3) & 1);
            state &= 0x7f;
            bytes[bit / 8] |= (state & 1) << bit % 8;
        }
        for (int at = 0; at < kScramblerPeriod; ++at) offset[bytes[at] & 0x7f] = at;
    }
};
constexpr Sequence kSequence;

}  // namespace

PayloadCode::PayloadCode(const CodewordReader& reader, int bytes)
    : decoder_(&reader), bytes_(bytes), llr_count_(2 * (8 * size_t(bytes) + kTailBits)) {
    if (bytes < 1 || bytes > 1 << 20) throw std::invalid_argument("the payload's length is out of range");
}

PayloadCode::PayloadCode(const LdpcDecoder& decoder, std::vector<LdpcDecoder::Share> shares)
    : decoder_(&decoder), shares_(std::move(shares)) {
    const auto [information, sent] = decoder.measure(shares_);
    if (information == 0 || information % 8) throw std::invalid_argument("the shares do not make whole bytes");
    bytes_ = information / 8, llr_count_ = sent;
}

void PayloadCode::decide(const Llr* llrs, std::vector<uint8_t>& payload, std::vector<Llr>& posterior) const {
    payload.resize(bytes_ + 1);
    if (auto reader = std::get_if<const CodewordReader*>(&decoder_)) {
        posterior.clear();
        if (!(*reader)->read({llrs, llr_count_}, payload.data())) viterbi({llrs, llr_count_}, payload.data());
    } else {
        posterior.resize(8 * bytes_);
        std::get<const LdpcDecoder*>(decoder_)->decode(llrs, shares_, nullptr, posterior.data(), nullptr);
        for (int byte = 0; byte < bytes_; ++byte) payload[byte] = signs(&posterior[8 * byte]);
    }
    payload.pop_back();
}

void descramble(std::span<uint8_t> payload) {
    const int first_bits = payload[0] & 0x7f;
    if (first_bits == 0) return;  // a transmitter that does not scramble
    const uint8_t* sequence = kSequence.bytes + kSequence.offset[first_bits];
    for (size_t first = 0; first < payload.size(); first += kScramblerPeriod) {
        const size_t count = std::min<size_t>(kScramblerPeriod, payload.size() - first);
        for (size_t i = 0; i < count; ++i) payload[first + i] ^= sequence[i];
    }
}

}  // namespace ssicd
