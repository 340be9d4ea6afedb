#include "small_code.hpp"

namespace ssicd {
namespace {

constexpr int kSmallStates = 4;
using Weights = std::array<float, kSmallStates>;

/// P(1) / P(0), for every LLR.
const auto kOdds = [] {
    std::array<float, 256> odds;
    for (int llr = -128; llr < 128; ++llr)
        odds[uint8_t(llr)] = std::exp(-std::clamp(llr, -40, 40) / float(kLlrStepsPerNat));
    return odds;
}();

/// Calls visit(from, input, to, likelihood of the branch's two outputs) for all eight branches.
template <class F> void for_branches(const Llr* pair, F visit) {
    const float first = kOdds[uint8_t(pair[0])], second = kOdds[uint8_t(pair[1])];
    for (int from = 0; from < kSmallStates; ++from)
        for (int input = 0; input < 2; ++input) {
            const unsigned taps = input << 2 | from;
            visit(from, input, taps >> 1,
                  (std::popcount(taps & 05) & 1 ? first : 1) * (std::popcount(taps & 07) & 1 ? second : 1));
        }
}

Weights normalised(Weights weights) {
    const float scale = 1 / (weights[0] + weights[1] + weights[2] + weights[3]);
    for (float& weight : weights) weight = std::max(weight * scale, 1e-12f);
    return weights;
}

}  // namespace

void decode_5_7(std::span<const Llr> llrs, std::span<const Llr> prior, Llr* extrinsic) {
    const size_t steps = llrs.size() / 2;
    auto odds = [&](size_t step, int input) {
        return !input ? 1 : step < prior.size() ? kOdds[uint8_t(prior[step])] : 0;
    };
    std::vector<Weights> alphas(steps + 1);
    alphas[0][0] = 1;
    for (size_t step = 0; step < steps; ++step) {
        Weights next{};
        for_branches(&llrs[2 * step], [&](int from, int input, int to, float fit) {
            next[to] += alphas[step][from] * fit * odds(step, input);
        });
        alphas[step + 1] = normalised(next);
    }
    Weights beta{1, 1, 1, 1};
    for (size_t step = steps; step-- > 0;) {
        Weights earlier{};
        double by_input[2]{};
        for_branches(&llrs[2 * step], [&](int from, int input, int to, float fit) {
            earlier[from] += beta[to] * fit * odds(step, input);
            by_input[input] += double(alphas[step][from]) * fit * beta[to];
        });
        beta = normalised(earlier);
        if (step < prior.size())
            extrinsic[step] =
                std::clamp(std::rint(kLlrStepsPerNat * std::log(by_input[0] / by_input[1])), -127., 127.);
    }
}

}  // namespace ssicd
