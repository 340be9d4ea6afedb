// Lanes are the `lift` checks of one layer. The check rule is approximate min*: the least reliable
// bit hears the box-plus of the others, and every other bit the box-plus of all. That costs one
// box-plus an edge and performs like full belief propagation.
#include "ldpc.hpp"

#include <stdexcept>

namespace ssicd {
namespace {

constexpr int kShift = 3;                 // beliefs count sixteenths of a nat
constexpr int16_t kMaxMessage = 32 * 16;  // 12 of these and a certain bit stay well inside 16 bits
constexpr int16_t kCertain = 4000;
constexpr int kMaxIterations = 50;
constexpr int kPatience = 10;      // iterations without a clear new low in failed checks
constexpr int kFewIterations = 3;  // for soft output alone
constexpr int kMaxEdges = 88;
constexpr int kMaxVectors = round_up(LdpcDecoder::kMaxLift, kShortLanes) / kShortLanes;
constexpr int kMaxLength = LdpcDecoder::kColumns * LdpcDecoder::kMaxLift;

/// min(a, b) + f(a + b) - f(|a - b|), where f(x) = log(1 + exp(-x)) is near max(5/8 - x/4, 0).
SSICD_INLINE Shorts box_plus(Shorts a, Shorts b) {
    const Shorts knee = splat<Shorts>(40), low = min(a, b);
    return max(low - ((min(a + b, knee) - min(max(a, b) - low, knee) + 2) >> 2), Shorts{});
}

/// Bits of uncertainty in the beliefs, to a few percent. Each check can remove one at most.
int entropy(const int16_t* beliefs, int count) {
    int sixty_fourths = 0;
    for (int i = 0; i < count; ++i) {
        const int16_t size = std::min<int16_t>(std::abs(beliefs[i]), 84);
        sixty_fourths += std::max<int16_t>(std::min<int16_t>(66 - size, 64), 21 - (size >> 2));
    }
    return sixty_fourths / 64;
}

}  // namespace

/// Each column is kept twice over, end to end, in the rotation of the layer that last wrote it.
/// Any other rotation is then one unaligned read away.
class LdpcDecoder::State {
  public:
    State(const LdpcDecoder& code, const int16_t* beliefs)
        : code_(code), lift_(code.lift_), vectors_(round_up(lift_, kShortLanes) / kShortLanes) {
        for (int column = 0; column < kColumns; ++column)
            for (int v = vectors_ - 1; v >= 0; --v)
                write(column, v, load<Shorts>(beliefs + column * lift_ + v * kShortLanes));
    }

    int failed_checks() const {
        Shorts failed{};
        for (const auto& layer : code_.layers_)
            for (int v = 0; v < vectors_; ++v) {
                Shorts parity{};
                for (Edge edge : layer) parity ^= load<Shorts>(rotated(edge) + v * kShortLanes);
                failed -= (parity >> 15) & (lane_numbers<Shorts>() < int16_t(lift_ - v * kShortLanes));
            }
        int count = 0;
        for (int lane = 0; lane < kShortLanes; ++lane) count += failed[lane];
        return count;
    }

    void iterate(bool first) {
        auto* messages = messages_;
        for (const auto& layer : code_.layers_) {
            update(layer, messages, first);
            messages += layer.size();
        }
    }

    void read(int16_t* beliefs) const {
        for (int column = 0; column < kColumns; ++column)
            for (int v = 0; v < vectors_; ++v)
                store(beliefs + column * lift_ + v * kShortLanes,
                      load<Shorts>(rotated({column, 0}) + v * kShortLanes));
    }

  private:
    const int16_t* rotated(Edge edge) const {
        const int offset = edge.shift - rotation_[edge.column];
        return columns_[edge.column] + (offset < 0 ? offset + lift_ : offset);
    }

    /// Vectors must be written last first: the spare lanes of the last overlap the second copy.
    void write(int column, int vector, Shorts beliefs) {
        store(columns_[column] + vector * kShortLanes, beliefs);
        store(columns_[column] + vector * kShortLanes + lift_, beliefs);
    }

    void update(const std::vector<Edge>& layer, Shorts (*messages)[kMaxVectors], bool first) {
        const int degree = layer.size();
        Shorts inputs[kColumns][kMaxVectors];
        for (int e = 0; e < degree; ++e) {
            const int16_t* beliefs = rotated(layer[e]);
            for (int v = 0; v < vectors_; ++v)
                inputs[e][v] = load<Shorts>(beliefs + v * kShortLanes) - (first ? Shorts{} : messages[e][v]);
            rotation_[layer[e].column] = layer[e].shift;
        }
        for (int v = vectors_ - 1; v >= 0; --v) {
            Shorts least = abs(inputs[0][v]), others = splat<Shorts>(kMaxMessage), signs = inputs[0][v];
            for (int e = 1; e < degree; ++e) {
                const Shorts size = abs(inputs[e][v]);
                others = box_plus(others, max(size, least));
                least = min(size, least);
                signs ^= inputs[e][v];
            }
            const Shorts all = box_plus(others, least);
            for (int e = 0; e < degree; ++e) {
                const Shorts input = inputs[e][v], size = abs(input) == least ? others : all;
                messages[e][v] = (signs ^ input) < 0 ? -size : size;
                write(layer[e].column, v, clamp(input + messages[e][v], -4 * kCertain, 4 * kCertain));
            }
        }
    }

    const LdpcDecoder& code_;
    const int lift_, vectors_;
    int rotation_[kColumns]{};
    alignas(Shorts) int16_t columns_[kColumns][round_up(2 * kMaxLift + kShortLanes, kShortLanes)];
    Shorts messages_[kMaxEdges][kMaxVectors];
};

LdpcDecoder::LdpcDecoder(const std::vector<std::vector<int>>& base, int lift) : lift_(lift) {
    size_t edges = 0;
    bool valid = 0 < lift && lift <= kMaxLift && base.size() < kColumns;
    for (const auto& row : base) {
        auto& layer = layers_.emplace_back();
        for (int column = 0; column < int(row.size()); ++column)
            if (row[column] >= 0) layer.push_back({column, row[column]});
        valid = valid && row.size() == kColumns && layer.size() > 1 && std::ranges::max(row) < lift;
        edges += layer.size();
    }
    if (!valid || edges > kMaxEdges) throw std::invalid_argument("not the base matrix of an 802.11n code");
}

std::pair<size_t, size_t> LdpcDecoder::measure(std::span<const Share> shares) const {
    size_t information = 0, sent = 0;
    for (const Share& share : shares) {
        if (share.information < 1 || share.information > information_bits() || share.parity < 0 ||
            share.parity > parity_bits() || share.repeated < 0 || share.repeated > kMaxLength)
            throw std::invalid_argument("a share does not fit the code");
        information += share.information, sent += share.sent();
    }
    return {information, sent};
}

bool LdpcDecoder::decode(const Llr* llrs, std::span<const Share> shares, const Llr* prior, Llr* extrinsic,
                         Llr* posterior) const {
    bool all_hold = true;
    for (const Share& share : shares) {
        all_hold &= decode_one(llrs, share, prior, extrinsic, posterior);
        llrs += share.sent(), extrinsic += share.information;
        if (prior) prior += share.information;
        if (posterior) posterior += share.sent();
    }
    return all_hold;
}

bool LdpcDecoder::decode_one(const Llr* llrs, const Share& share, const Llr* prior, Llr* extrinsic,
                             Llr* posterior) const {
    const int information = share.information, parity = share.parity, distinct = information + parity;
    int16_t beliefs[kMaxLength + kShortLanes]{};
    int16_t* parity_beliefs = beliefs + information_bits();
    auto belief_of_sent = [&](int i) -> int16_t& {
        return i < information ? beliefs[i] : parity_beliefs[i - information];
    };

    for (int i = 0; i < information; ++i) beliefs[i] = llrs[i] * (1 << kShift);
    std::fill(beliefs + information, parity_beliefs, kCertain);
    for (int i = 0; i < parity; ++i) parity_beliefs[i] = llrs[information + i] * (1 << kShift);
    for (int i = 0; i < share.repeated; ++i) {
        int16_t& belief = belief_of_sent(i % distinct);
        belief = std::clamp<int>(belief + llrs[distinct + i] * (1 << kShift), -kCertain, kCertain);
    }
    if (prior)
        for (int i = 0; i < information; ++i) beliefs[i] += prior[i] * (1 << kShift);

    const bool hopeless = entropy(beliefs, kColumns * lift_) > parity_bits();
    State state(*this, beliefs);
    int failed = state.failed_checks();
    for (int iteration = 0, least = failed, deadline = hopeless ? kFewIterations : kPatience;
         failed && iteration < deadline; ++iteration) {
        state.iterate(iteration == 0);
        failed = state.failed_checks();
        if (!hopeless && failed < least - least / 16)
            least = failed, deadline = std::min(iteration + 1 + kPatience, kMaxIterations);
    }
    state.read(beliefs);

    // Bits that nothing is known about count as 0, which satisfies every check without proving anything.
    // A few may be at 0 by chance in a true codeword.
    int16_t unknown = 0;
    for (int i = 0; i < information; ++i) unknown += beliefs[i] == 0;
    const bool holds = failed == 0 && unknown <= information / 8;

    auto narrow = [](int16_t belief) { return Llr(std::clamp<int16_t>(belief, -kLlrMax, kLlrMax)); };
    if (holds)
        for (int i = 0; i < kColumns * lift_; ++i) beliefs[i] = beliefs[i] < 0 ? -kCertain : kCertain;
    for (int i = 0; i < kColumns * lift_; ++i) beliefs[i] = (beliefs[i] + (1 << (kShift - 1))) >> kShift;
    if (prior)
        for (int i = 0; i < information; ++i) extrinsic[i] = narrow(beliefs[i] - prior[i]);
    else
        for (int i = 0; i < information; ++i) extrinsic[i] = narrow(beliefs[i]);
    if (posterior) {
        for (int i = 0; i < information; ++i) posterior[i] = narrow(beliefs[i]);
        for (int i = 0; i < parity; ++i) posterior[information + i] = narrow(parity_beliefs[i]);
        for (int i = distinct; i < share.sent(); ++i) posterior[i] = posterior[i - distinct];
    }
    return holds;
}

}  // namespace ssicd
