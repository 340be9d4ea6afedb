// Layered decoding of the quasi-cyclic LDPC codes of 802.11n.
#pragma once

#include "llr.hpp"
#include "simd.hpp"

namespace ssicd {

class LdpcDecoder {
  public:
    static constexpr int kColumns = 24;
    static constexpr int kMaxLift = 81;

    /// How one codeword is sent: its information bits less the shortened ones, its parity bits
    /// less the punctured ones, and then `repeated` of those again from the start.
    struct Share {
        int information, parity, repeated;
        int sent() const { return information + parity + repeated; }
    };

    /// `base`: the shift of each lift x lift block, -1 where it is empty.
    LdpcDecoder(const std::vector<std::vector<int>>& base, int lift);

    int information_bits() const { return (kColumns - int(layers_.size())) * lift_; }
    int parity_bits() const { return layers_.size() * lift_; }

    /// The information bits and the bits sent. Throws std::invalid_argument if a share does not fit.
    std::pair<size_t, size_t> measure(std::span<const Share> shares) const;

    /// Decodes a codeword for each share. `prior`, which may be null, and `extrinsic` cover the
    /// information bits; the LLRs of a codeword whose checks all hold are saturated. `posterior`,
    /// which may be null, covers the bits sent.
    /// Returns whether all codewords hold.
    bool decode(const Llr* llrs, std::span<const Share> shares, const Llr* prior, Llr* extrinsic,
                Llr* posterior) const;

  private:
    struct Edge {
        int column, shift;
    };
    template <int Lift> class State;

    bool decode_one(const Llr* llrs, const Share& share, const Llr* prior, Llr* extrinsic,
                    Llr* posterior) const;

    std::vector<std::vector<Edge>> layers_;
    int lift_;
};

}  // namespace ssicd
