// The hard decisions on a frame's SERVICE field and PSDU, by the cheapest decoder that will do.
#pragma once

#include <variant>

#include "convolutional.hpp"
#include "ldpc.hpp"

namespace ssicd {

class PayloadCode {
  public:
    /// Convolutional: `bytes` of payload and then the tail.
    PayloadCode(const CodewordReader& reader, int bytes);

    /// LDPC. Throws std::invalid_argument unless the shares fit the code and make whole bytes.
    PayloadCode(const LdpcDecoder& decoder, std::vector<LdpcDecoder::Share> shares);

    int bytes() const { return bytes_; }
    size_t llr_count() const { return llr_count_; }

    /// Reads llr_count() LLRs, and leaves bytes() scrambled bytes in `payload`. An LDPC code also
    /// leaves their LLRs in `posterior`; a convolutional code empties it.
    void decide(const Llr* llrs, std::vector<uint8_t>& payload, std::vector<Llr>& posterior) const;

  private:
    std::variant<const CodewordReader*, const LdpcDecoder*> decoder_;
    std::vector<LdpcDecoder::Share> shares_;
    int bytes_ = 0;
    size_t llr_count_ = 0;
};

/// XORs with the scrambler sequence whose first seven bits are those of the payload.
void descramble(std::span<uint8_t> payload);

}  // namespace ssicd
