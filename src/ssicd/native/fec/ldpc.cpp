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
constexpr int kMaxLength = LdpcDecoder::kColumns * LdpcDecoder::kMaxLift;

/// min(a, b) + f(a + b) - f(|a - b|), where f(x) = log(1 + exp(-x)) is near max(5/8 - x/4, 0).
SSICD_INLINE Shorts box_plus(Shorts a, Shorts b) {
    const Shorts knee = splat<Shorts>(40), low = min(a, b);
    return max(low - ((min(a + b, knee) - min(max(a, b) - low, knee) + 2) >> 2), Shorts{});
}

/// Whether so many checks still fail that the decoder will not get there. The bound is much the
/// same for all rates: on the waterfall, it is passed by a few in a thousand of the codewords that
/// would have held, and by most of those that would not.
bool is_hopeless(int failed, int checks, int iterations) {
    return failed > checks / 8 + checks / (4 * iterations) + std::sqrt(checks);
}

}  // namespace

/// Each column is kept twice over, end to end, in the rotation of the layer that last wrote it.
/// Any other rotation is then one unaligned read away.
template <int Lift> class LdpcDecoder::State {
  public:
    /// Turns the beliefs into posteriors, and returns whether all checks hold.
    static bool decode(const LdpcDecoder& code, int16_t* beliefs) {
        State state(code, beliefs);
        int failed = state.failed_checks();
        if (!failed) return true;
        for (int done = 0, least = failed, deadline = kPatience; failed && done < deadline;) {
            state.iterate(done++ == 0);
            failed = state.failed_checks();
            if (done >= kFewIterations && is_hopeless(failed, code.parity_bits(), done)) break;
            if (failed < least - least / 16)
                least = failed, deadline = std::min(done + kPatience, kMaxIterations);
        }
        state.read(beliefs);
        return !failed;
    }

  private:
    static constexpr int kVectors = round_up(Lift, kShortLanes) / kShortLanes;
    using Block = std::array<Shorts, kVectors>;

    /// Last first: the spare lanes of a column's last vector overlap its second copy.
    SSICD_INLINE static void each_vector(auto body) {
        unroll<kVectors>([&](auto back) SSICD_LAMBDA { body(kVectors - 1 - back); });
    }

    State(const LdpcDecoder& code, const int16_t* beliefs) : code_(code) {
        for (int column = 0; column < kColumns; ++column, beliefs += Lift)
            each_vector([&](int v)
                            SSICD_LAMBDA { write(column, v, load<Shorts>(beliefs + v * kShortLanes)); });
    }

    int failed_checks() const {
        Shorts failed{};
        for (const auto& layer : code_.layers_) {
            Block parity{};
            for (Edge edge : layer) {
                const int16_t* beliefs = rotated(edge);
                each_vector([&](int v)
                                SSICD_LAMBDA { parity[v] ^= load<Shorts>(beliefs + v * kShortLanes); });
            }
            parity.back() &= lane_numbers<Shorts>() < int16_t(Lift - (kVectors - 1) * kShortLanes);
            each_vector([&](int v) SSICD_LAMBDA { failed -= parity[v] >> 15; });
        }
        int count = 0;
        for (int lane = 0; lane < kShortLanes; ++lane) count += failed[lane];
        return count;
    }

    void iterate(bool first) {
        Block* messages = messages_;
        for (const auto& layer : code_.layers_) {
            if (first) std::fill_n(messages, layer.size(), Block{});
            update(layer, messages);
            messages += layer.size();
        }
    }

    void read(int16_t* beliefs) const {
        for (int column = 0; column < kColumns; ++column)
            std::memcpy(beliefs + column * Lift, rotated({column, 0}), Lift * sizeof *beliefs);
    }

    const int16_t* rotated(Edge edge) const {
        const int offset = edge.shift - rotation_[edge.column];
        return columns_[edge.column] + (offset < 0 ? offset + Lift : offset);
    }

    SSICD_INLINE void write(int column, int vector, Shorts beliefs) {
        store(columns_[column] + vector * kShortLanes, beliefs);
        store(columns_[column] + vector * kShortLanes + Lift, beliefs);
    }

    /// The vectors of a block go side by side, as each box-plus must wait for the one before.
    /// Between the two loops, `messages` holds what the bits say to the checks.
    void update(std::span<const Edge> layer, Block* messages) {
        Block least{}, others, signs{};
        others.fill(splat<Shorts>(kMaxMessage));
        for (size_t e = 0; e < layer.size(); ++e) {
            const int16_t* beliefs = rotated(layer[e]);
            rotation_[layer[e].column] = layer[e].shift;
            each_vector([&](int v) SSICD_LAMBDA {
                const Shorts input = load<Shorts>(beliefs + v * kShortLanes) - messages[e][v],
                             size = abs(input);
                messages[e][v] = input, signs[v] ^= input;
                if (e == 0) least[v] = size;
                else others[v] = box_plus(others[v], max(size, least[v])), least[v] = min(size, least[v]);
            });
        }
        Block all;
        each_vector([&](int v) SSICD_LAMBDA { all[v] = box_plus(others[v], least[v]); });
        for (size_t e = 0; e < layer.size(); ++e) {
            const int column = layer[e].column;
            each_vector([&](int v) SSICD_LAMBDA {
                const Shorts input = messages[e][v], size = abs(input) == least[v] ? others[v] : all[v];
                const Shorts flip = (signs[v] ^ input) >> 15, message = (size ^ flip) - flip;
                messages[e][v] = message;
                // Only the spare lanes could grow without bound.
                const Shorts sum = input + message;
                write(column, v, v == kVectors - 1 ? clamp(sum, -4 * kCertain, 4 * kCertain) : sum);
            });
        }
    }

    const LdpcDecoder& code_;
    int rotation_[kColumns]{};
    alignas(Shorts) int16_t columns_[kColumns][round_up(2 * Lift + kShortLanes, kShortLanes)];
    Block messages_[kMaxEdges];
};

LdpcDecoder::LdpcDecoder(const std::vector<std::vector<int>>& base, int lift) : lift_(lift) {
    size_t edges = 0;
    bool valid = (lift == 27 || lift == 54 || lift == 81) && base.size() < kColumns;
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

    const auto run = lift_ == 27 ? State<27>::decode : lift_ == 54 ? State<54>::decode : State<81>::decode;
    const bool checks_hold = run(*this, beliefs);

    // Bits that nothing is known about count as 0, which satisfies every check without proving anything.
    // A few may be at 0 by chance in a true codeword.
    int16_t unknown = 0;
    for (int i = 0; i < information; ++i) unknown += beliefs[i] == 0;
    const bool holds = checks_hold && unknown <= information / 8;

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
