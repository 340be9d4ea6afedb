#include "scanner.hpp"

#include <stdexcept>

namespace ssicd {
namespace {

constexpr int kCapacity = Scanner::kMaxHeld + Scanner::kMaxFrame + 3 * Scanner::kMaxChunk;
constexpr int kHeaderSymbols = 3;
constexpr int kSymbolLlrs = 48;
constexpr int kPastShortField = 96;  // from here on, a frame cannot trigger the detector again

uint64_t decode_field(const Llr* llrs, int symbols) {
    static const CodewordReader reader({1, 1});
    const std::span<const Llr> field(llrs, symbols * kSymbolLlrs);
    uint8_t packed[8]{};
    if (!reader.read(field, packed)) viterbi(field, packed);
    return load<uint64_t>(packed);
}

}  // namespace

Header read_header(std::span<const Sample> samples, const Correction& correction, const Layout& layout,
                   Channel& channel) {
    if (layout.order.size() != kSymbolLlrs) throw std::invalid_argument("not the layout of a header");
    Llr soft[kHeaderSymbols * kSymbolLlrs];
    channel = train(samples, correction, layout);
    Header header{demodulate(samples, correction, channel, layout, kHeaderSymbols, soft).turned, 0, 0, false};
    if ((header.turned & 0b011) == 0b011) {
        header.ht = decode_field(soft, 2);
        return header;
    }
    header.legacy = decode_field(soft, 1);
    // Only the lowest rate can be the cover for another format.
    if ((header.legacy & 0xf) != 0b1011) header.turned = 0;
    else if (header.turned == 0b110) header.ht = decode_field(soft + kSymbolLlrs, 2);
    else header.repeated = decode_field(soft + kSymbolLlrs, 1) == header.legacy;
    return header;
}

Field::Field(const Layout& layout, int symbols, const PayloadCode& code, bool aggregated)
    : layout(layout), symbols(symbols), code(code), aggregated(aggregated) {
    if (symbols < 1 || symbols > kMaxSymbols || duration() > Scanner::kMaxFrame)
        throw std::invalid_argument("the frame is too long");
    if (code.llr_count() > symbols * layout.order.size())
        throw std::invalid_argument("too few symbols for the code");
}

Scanner::Scanner(std::span<const Sample> long_symbol, const Layout& header_layout)
    : detector_(long_symbol),
      header_layout_(header_layout),
      memory_(kCapacity * sizeof(Sample) / sizeof(Floats)) {}

int Scanner::append(std::span<const Sample> samples) {
    const int64_t spent =
        (std::min({horizon() - kLookBack, end_ - kHistory, held_from_.value_or(end_)}) - start_) / kMaxLanes *
        kMaxLanes;
    if (spent > kMaxChunk / 2) {
        std::memmove(static_cast<void*>(buffer()), buffer() + spent,
                     (end_ - start_ - spent) * sizeof(Sample));
        start_ += spent;
    }
    if (samples.size() > kMaxChunk || received() + int64_t(samples.size()) - start_ > kCapacity)
        throw std::length_error("too many samples at once");

    int invalid = 0;
    if (!waiting_.empty()) {
        const size_t count = std::min(Conditioner::kBlock - waiting_.size(), samples.size());
        waiting_.insert(waiting_.end(), samples.begin(), samples.begin() + count);
        samples = samples.subspan(count);
        if (waiting_.size() < Conditioner::kBlock) return 0;
        invalid = clean(waiting_);
    }
    const size_t whole = samples.size() / Conditioner::kBlock * Conditioner::kBlock;
    waiting_.assign(samples.begin() + whole, samples.end());
    return invalid + clean(samples.first(whole));
}

int Scanner::clean(std::span<const Sample> blocks) {
    const int invalid = conditioner.clean(blocks, buffer() + (end_ - start_));
    end_ += blocks.size();
    return invalid;
}

void Scanner::resume_at(int64_t position) {
    search_from_ = std::max(search_from_, position & -Detector::kStride);
}

Correction Scanner::correction() const {
    return {int(frame_start_ - start_), preamble_.frequency, 1 / std::sqrt(preamble_.power), image_};
}

std::optional<Header> Scanner::next_header() {
    announced_ = false;
    const auto [preamble, trigger] = detector_.find(held(), search_from_ - start_);
    search_from_ = start_ + trigger;
    if (!preamble) return std::nullopt;
    preamble_ = *preamble;
    image_ = 0;
    frame_start_ = frame_end_ = start_ + preamble_.start;
    resume_at(std::max(search_from_ + Detector::kStride, frame_start_ + kPastShortField));

    return read_header(held(), correction(), header_layout_, channel_);
}

bool Scanner::announce(const Field& field) {
    credit_ = std::min<int64_t>(credit_ + kMaxPasses * (frame_start_ - credited_to_), 4 * kMaxFrame);
    credited_to_ = frame_start_;
    announced_ = field.duration() <= credit_;
    if (announced_) credit_ -= field.duration(), frame_end_ = frame_start_ + field.duration();
    return announced_;
}

Quality Scanner::read(const Field& field) {
    if (!announced_ || missing() || frame_start_ + field.duration() != frame_end_)
        throw std::logic_error("the field is not ready to be read");
    announced_ = false;
    const Layout& layout = field.layout;
    const auto samples = held().first(frame_end_ + kDriftMargin - start_);
    image_ = estimate_image(samples.last(field.duration() - layout.first_symbol + kDriftMargin));
    const Correction fix = correction();
    if (image_ != Sample{} || layout.training_symbols != header_layout_.training_symbols)
        channel_ = train(samples, fix, layout);

    llrs.resize(field.symbols * layout.order.size());
    const Quality quality = demodulate(samples, fix, channel_, layout, field.symbols, llrs.data());
    field.code.decide(llrs.data(), field.aggregated, payload, head);
    return quality;
}

float Scanner::power_at(int64_t position) const {
    return autocorrelation(excerpt(position, position + kQuietSamples).data(), kQuietSamples, 0).real() /
           kQuietSamples;
}

Scanner::Surroundings Scanner::surroundings(int64_t since) const {
    std::array<float, kLookBack / kQuietSamples> powers;
    for (size_t back = 0; back < powers.size(); ++back)
        powers[back] = power_at(frame_start_ - (back + 1) * kQuietSamples);
    const int64_t real = std::clamp<int64_t>((frame_start_ - since) / kQuietSamples, 1, powers.size());
    const float noise = std::ranges::min(std::span(powers).first(real));
    const int back =
        std::ranges::find_if(powers, [&](float power) { return power <= 1.5f * noise; }) - powers.begin();
    return {frame_start_ - (back + 1) * kQuietSamples, noise, preamble_.power};
}

std::pair<int64_t, bool> Scanner::busy_until(int64_t from, int64_t end, float level) const {
    for (; from + kQuietSamples <= std::min(end, end_); from += kQuietSamples)
        if (power_at(from) < level) return {from, true};
    return {from, false};
}

std::span<const Sample> Scanner::excerpt(int64_t from, int64_t end) const {
    if (from < start_ || end < from || end > end_) throw std::out_of_range("those samples are not held");
    return held().subspan(from - start_, end - from);
}

Snapshot Scanner::snapshot(const Field& field) const {
    if (frame_start_ < start_ || frame_end_ + kDriftMargin > end_)
        throw std::logic_error("the frame is no longer held");
    const auto samples = held().subspan(frame_start_ - start_, frame_end_ + kDriftMargin - frame_start_);
    Snapshot kept{{samples.begin(), samples.end()}, correction(), channel_, field.layout, field.symbols};
    kept.correction.origin = 0;
    return kept;
}

}  // namespace ssicd
