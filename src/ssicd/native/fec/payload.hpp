// The hard decisions on a frame's SERVICE field and PSDU, by the cheapest decoder that will do.
#pragma once

#include <variant>

#include "convolutional.hpp"
#include "ldpc.hpp"

namespace ssicd {

constexpr int kServiceBits = 16;

class PayloadCode {
  public:
    /// Convolutional: `bytes` of payload, up to seven `pad` bits, and then the tail.
    PayloadCode(const CodewordReader& reader, int bytes, int pad);

    /// LDPC. Throws std::invalid_argument unless the shares fit the code. Bits after the last whole
    /// byte are padding.
    PayloadCode(const LdpcDecoder& decoder, std::vector<LdpcDecoder::Share> shares);

    int bytes() const { return bytes_; }
    size_t llr_count() const { return llr_count_; }

    /// Reads llr_count() LLRs, and leaves bytes() scrambled bytes in `payload`. An LDPC code leaves
    /// the posterior LLRs of the codewords that it decoded in `head`: unless it is `thorough`, it
    /// stops after the first that fails, and takes the channel's word for the rest.
    void decide(const Llr* llrs, bool thorough, std::vector<uint8_t>& payload, std::vector<Llr>& head) const;

    /// Makes the `head` of decide() cover so many bits at least, if the payload has them.
    void complete_head(const Llr* llrs, size_t bits, std::vector<Llr>& head) const;

  private:
    std::variant<const CodewordReader*, const LdpcDecoder*> decoder_;
    std::vector<LdpcDecoder::Share> shares_;
    int bytes_ = 0;
    size_t llr_count_ = 0;
};

}  // namespace ssicd
