#include "scanner.hpp"

#include <stdexcept>

#include "dsss.hpp"

namespace ssicd {
namespace {

constexpr int kCapacity = Scanner::kMaxHeld + Scanner::kMaxFrame + 3 * Scanner::kMaxChunk;
constexpr int kDsssProbeSpacing = 24 * Conditioner::kBlock;  // 154 µs; a long preamble alone lasts 192
constexpr int kPastShortField = 96;  // from here on, a frame cannot trigger the detector again

uint64_t decode_field(const Llr* llrs, int symbols) {
    static const CodewordReader reader({1, 1});
    const std::span<const Llr> field(llrs, symbols * kSymbolLlrs);
    uint8_t packed[8]{};
    reader.decode(field, packed);
    return load<uint64_t>(packed);
}

Correction correction_for(const Preamble& preamble, int origin, Sample image) {
    return {origin, preamble.frequency, 1 / std::sqrt(preamble.power), image};
}

}  // namespace

SoftHeader demodulate_header(std::span<const Sample> samples, const Correction& correction,
                             const Layout& layout, Channel& channel) {
    if (layout.order.size() != kSymbolLlrs) throw std::invalid_argument("not the layout of a header");
    SoftHeader header;
    channel = train(samples, correction, layout);
    header.turned =
        demodulate(samples, correction, channel, layout, kHeaderSymbols, header.llrs.data()).turned;
    return header;
}

Header decode_header(const SoftHeader& demodulated) {
    const Llr* soft = demodulated.llrs.data();
    Header header{demodulated.turned, 0, 0, false};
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

Quality Reading::read(std::span<const Sample> samples, const Preamble& preamble, const Field& field,
                      const Channel* legacy) {
    const Layout& layout = field.layout;
    correction = correction_for(preamble, 0, estimate_image(samples.subspan(layout.first_symbol)));
    channel = legacy && correction.image == Sample{} ? *legacy : train(samples, correction, layout);
    llrs.resize(field.symbols * layout.order.size());
    const Quality quality = demodulate(samples, correction, channel, layout, field.symbols, llrs.data());
    field.code.decide(llrs.data(), field.aggregated, payload, head);
    return quality;
}

Snapshot Reading::snapshot(std::span<const Sample> samples, const Field& field) const {
    return {{samples.begin(), samples.end()}, correction, channel, field.layout, field.symbols};
}

Scanner::Scanner(std::span<const Sample> long_symbol, const Layout& header_layout, SampleRing* history)
    : detector_(long_symbol),
      header_layout_(header_layout),
      history_(history),
      memory_(kCapacity * sizeof(Sample) / sizeof(Floats)) {}

int Scanner::append(std::span<const Sample> samples) {
    const int64_t spent =
        (std::min({horizon() - kLookBack, end_ - kHistory, held_from_.value_or(end_)}) - start_) / kMaxLanes *
        kMaxLanes;
    if (spent > std::min<int64_t>(kMaxChunk / 2, (end_ - start_) / 2)) {  // so the buffer stays in the cache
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
    if (history_) history_->write({buffer() + (end_ - start_), blocks.size()});
    const int64_t before = std::exchange(end_, end_ + blocks.size());
    for (int64_t probe = end_ / kDsssProbeSpacing * kDsssProbeSpacing,
                 next = before / kDsssProbeSpacing * kDsssProbeSpacing;
         next < probe;) {
        next += kDsssProbeSpacing;
        const bool was_dsss =
            std::exchange(hears_dsss_, is_dsss(excerpt(next - kDsssProbeSamples, next).data()));
        dsss_frames += hears_dsss_ && !was_dsss;
    }
    return invalid;
}

void Scanner::resume_at(int64_t position) {
    search_from_ = std::max(search_from_, position & -Detector::kStride);
}

std::optional<Header> Scanner::next_header() {
    announced_ = false;
    do {
        const auto [preamble, trigger] = detector_.find(held(), search_from_ - start_);
        search_from_ = start_ + trigger;
        if (!preamble) return std::nullopt;
        preamble_ = *preamble;
        frame_start_ = frame_end_ = start_ + preamble_.start;
        resume_at(std::max(search_from_ + Detector::kStride, frame_start_ + kPastShortField));
    } while (
        is_dsss(excerpt(frame_start_, frame_start_ + kDsssProbeSamples).data()));  // it fools the detector

    const SoftHeader header =
        demodulate_header(held(), correction_for(preamble_, preamble_.start, 0), header_layout_, channel_);
    return decode_header(header);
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
    const bool is_legacy = field.layout.training_symbols == header_layout_.training_symbols;
    return reading.read(frame(), preamble_, field, is_legacy ? &channel_ : nullptr);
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

}  // namespace ssicd
