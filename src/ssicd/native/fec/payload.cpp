#include "payload.hpp"

#include <stdexcept>

namespace ssicd {
namespace {

constexpr int kTailBits = 6;
constexpr int kSettlingSteps = 96;  // after so many, later bits say nothing more about earlier ones

}  // namespace

PayloadCode::PayloadCode(const CodewordReader& reader, int bytes, int pad)
    : decoder_(&reader), bytes_(bytes), llr_count_(2 * (8 * size_t(bytes) + pad + kTailBits)) {
    if (8 * bytes < kServiceBits || bytes > 1 << 20 || pad < 0 || pad > 7)
        throw std::invalid_argument("the payload's length is out of range");
}

PayloadCode::PayloadCode(const LdpcDecoder& decoder, std::vector<LdpcDecoder::Share> shares)
    : decoder_(&decoder), shares_(std::move(shares)) {
    const auto [information, sent] = decoder.measure(shares_);
    if (information < kServiceBits) throw std::invalid_argument("the shares are too short");
    bytes_ = information / 8, llr_count_ = sent;
}

void PayloadCode::decide(const Llr* llrs, bool thorough, std::vector<uint8_t>& payload,
                         std::vector<Llr>& head) const {
    payload.resize(bytes_ + 2);
    head.clear();
    if (auto reader = std::get_if<const CodewordReader*>(&decoder_)) {
        (*reader)->decode({llrs, llr_count_}, payload.data());
        payload.resize(bytes_);
        return;
    }
    head.resize(8 * bytes_ + 16);  // the signs are read two bytes at a time
    size_t decoded = 0;
    Llr* soft = head.data();
    for (bool going = true; const auto& share : shares_) {
        if (going) {
            going =
                std::get<const LdpcDecoder*>(decoder_)->decode(llrs, {&share, 1}, nullptr, soft, nullptr) ||
                thorough;
            decoded += share.information;
        } else {
            std::copy_n(llrs, share.information, soft);
        }
        llrs += share.sent(), soft += share.information;
    }
    soft = head.data();
    for (uint8_t *hard = payload.data(), *end = hard + bytes_; hard < end; hard += 2, soft += 16)
        store(hard, uint16_t(signs(soft)));
    head.resize(decoded);
    payload.resize(bytes_);
}

void PayloadCode::complete_head(const Llr* llrs, size_t bits, std::vector<Llr>& head) const {
    if (!head.empty()) return;
    head.resize(std::min<size_t>(bits + kSettlingSteps, llr_count_ / 2));
    bcjr({llrs, 2 * head.size()}, {}, head.data());
    head.resize(std::min(bits, head.size()));
}

}  // namespace ssicd
