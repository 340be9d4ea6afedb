#include "payload.hpp"

#include <stdexcept>

namespace ssicd {
namespace {

constexpr int kTailBits = 6;
constexpr int kSettlingSteps = 96;  // after so many, later bits say nothing more about earlier ones

}  // namespace

PayloadCode::PayloadCode(const CodewordReader& reader, int bytes)
    : decoder_(&reader), bytes_(bytes), llr_count_(2 * (8 * size_t(bytes) + kTailBits)) {
    if (8 * bytes < kServiceBits || bytes > 1 << 20)
        throw std::invalid_argument("the payload's length is out of range");
}

PayloadCode::PayloadCode(const LdpcDecoder& decoder, std::vector<LdpcDecoder::Share> shares)
    : decoder_(&decoder), shares_(std::move(shares)) {
    const auto [information, sent] = decoder.measure(shares_);
    if (information < kServiceBits || information % 8)
        throw std::invalid_argument("the shares do not make whole bytes");
    bytes_ = information / 8, llr_count_ = sent;
}

void PayloadCode::decide(const Llr* llrs, bool thorough, std::vector<uint8_t>& payload,
                         std::vector<Llr>& head) const {
    payload.resize(bytes_ + 1);
    head.clear();
    if (auto reader = std::get_if<const CodewordReader*>(&decoder_)) {
        (*reader)->decode({llrs, llr_count_}, payload.data());
        payload.pop_back();
        return;
    }
    head.resize(8 * bytes_ + 8);  // the signs are read two bytes at a time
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
    payload.pop_back();
}

void PayloadCode::complete_head(const Llr* llrs, std::vector<Llr>& head) const {
    if (!head.empty()) return;
    head.resize(std::min<size_t>(kServiceBits + kSettlingSteps, llr_count_ / 2));
    bcjr({llrs, 2 * head.size()}, {}, head.data());
    head.resize(kServiceBits);
}

}  // namespace ssicd
