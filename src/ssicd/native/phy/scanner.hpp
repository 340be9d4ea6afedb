// Walks a stream of samples from frame to frame. What a header means is left to the caller:
//
//     append(samples)
//     while (header = next_header()) { announce(field that it describes); ppdu = read(); ... }
//
// Positions count samples from the start of the stream, before which there is silence. No result
// depends on how the stream is cut into chunks.
#pragma once

#include <tuple>

#include "conditioner.hpp"
#include "demodulator.hpp"
#include "fec/payload.hpp"
#include "sample_ring.hpp"

namespace ssicd {

/// The three symbols after the long training field, decoded in each way that a format could need.
/// Fields that the turns of the symbols rule out are 0. The lowest bit of a field is sent first.
struct Header {
    unsigned turned;  // as in Quality
    uint64_t legacy;  // L-SIG, from the first symbol
    uint64_t ht;      // HT-SIG, from two turned symbols
    bool repeated;    // the second symbol repeats the first

    auto as_tuple() const { return std::tuple(turned, legacy, ht, repeated); }
};

constexpr int kHeaderSymbols = 3;
constexpr int kSymbolLlrs = 48;

/// The same symbols before they are decoded. The LLRs of several copies of a frame can be added.
struct SoftHeader {
    std::array<Llr, kHeaderSymbols * kSymbolLlrs> llrs;
    unsigned turned;
};

/// Also leaves in `channel` what the legacy training field shows.
SoftHeader demodulate_header(std::span<const Sample> samples, const Correction& correction,
                             const Layout& layout, Channel& channel);

Header decode_header(const SoftHeader& header);

/// A DATA field.
struct Field {
    /// Throws std::invalid_argument if the code does not fit the symbols, or they are too many.
    Field(const Layout& layout, int symbols, const PayloadCode& code, bool aggregated);

    int duration() const { return layout.symbol_offset(symbols) - layout.guard; }  // of the whole frame

    const Layout& layout;
    const int symbols;
    const PayloadCode& code;
    const bool aggregated;  // so one error does not spoil it all
};

/// Samples after a frame's end that are read with it, as a slow sender's last symbol may come late.
constexpr int kDriftMargin = 16;

/// A DATA field, demodulated and decoded.
struct Reading {
    /// `samples` start with the frame, and end kDriftMargin after it. `legacy` is what its legacy
    /// training field showed, if that is at hand and the field has no training of its own.
    Quality read(std::span<const Sample> samples, const Preamble& preamble, const Field& field,
                 const Channel* legacy);

    /// `samples` are those that were read.
    Snapshot snapshot(std::span<const Sample> samples, const Field& field) const;

    std::vector<Llr> llrs, head;
    std::vector<uint8_t> payload;  // SERVICE and PSDU, still scrambled
    Correction correction{};
    Channel channel;
};

class Scanner {
  public:
    static constexpr int kMaxChunk = 1 << 15;  // small enough to stay in the cache until decoded
    static constexpr int kMaxFrame = 110'000;  // the longest that L-SIG can announce, rounded up
    static constexpr int kHistory = 2048;      // samples before the end that are always held

    static constexpr int kMaxHeld = 1 << 17;   // by hold_from()
    static constexpr int kQuietSamples = 128;  // over which silence is measured

    /// A frame that fails is searched for another inside it. However many preambles overlap, a
    /// sample is demodulated at most this often on average.
    static constexpr int kMaxPasses = 3;

    /// The cleaned samples also go into `history`, if there is one.
    Scanner(std::span<const Sample> long_symbol, const Layout& header_layout, SampleRing* history);

    /// Adds up to kMaxChunk samples, and returns how many were invalid. Throws std::length_error
    /// if the frames among the earlier ones have not been read.
    int append(std::span<const Sample> samples);

    /// The next frame's header, or none until there are more samples.
    std::optional<Header> next_header();

    /// Reserves the work for the field behind the last header; false if the budget is spent.
    bool announce(const Field& field);

    /// Samples still to be appended before the announced field can be read.
    int missing() const { return std::max<int64_t>(frame_end_ + kDriftMargin - end_, 0) * announced_; }

    /// Demodulates and decodes the announced field into `reading`.
    Quality read(const Field& field);

    /// Of the field just read.
    Snapshot snapshot(const Field& field) const { return reading.snapshot(frame(), field); }

    /// Goes on after the frame just read, which was good, instead of inside it.
    void pass_frame() { resume_at(frame_end_ - 2 * Detector::kStride); }

    struct Surroundings {
        int64_t quiet_at;    // the last silence shortly before the frame just found
        float noise, power;  // of that silence, and of the frame's preamble
    };
    /// Samples before `since` are padding, which counts as silence only where there is no other.
    Surroundings surroundings(int64_t since) const;

    /// Keeps the samples from there on, which the owner must end within kMaxHeld.
    void hold_from(std::optional<int64_t> position) { held_from_ = position; }

    /// The first kQuietSamples before `end` whose power is under the level, and true; or where to go on.
    std::pair<int64_t, bool> busy_until(int64_t from, int64_t end, float level) const;

    /// Throws std::out_of_range unless they are held.
    std::span<const Sample> excerpt(int64_t from, int64_t end) const;

    int64_t received() const { return end_ + waiting_.size(); }
    int64_t frame_start() const { return frame_start_; }
    const Preamble& preamble() const { return preamble_; }

    /// No frame that is still to be read starts before this position.
    int64_t horizon() const { return (announced_ ? frame_start_ : search_from_) - Detector::kLookBehind; }

    /// The last kHistory cleaned samples.
    std::span<const Sample> recent() const { return held().last(kHistory); }

    Conditioner conditioner;
    Reading reading;
    int64_t dsss_frames = 0;  // of 802.11b, which are only counted

  private:
    static constexpr int kLookBack = 8 * kQuietSamples;  // for silence before a frame

    float power_at(int64_t position) const;
    Sample* buffer() { return reinterpret_cast<Sample*>(memory_.data()); }
    std::span<const Sample> held() const {
        return {reinterpret_cast<const Sample*>(memory_.data()), size_t(end_ - start_)};
    }
    int clean(std::span<const Sample> blocks);
    void resume_at(int64_t position);
    std::span<const Sample> frame() const { return excerpt(frame_start_, frame_end_ + kDriftMargin); }

    const Detector detector_;
    const Layout& header_layout_;
    SampleRing* const history_;
    std::vector<Floats> memory_;   // the cleaned samples from start_ to end_
    std::vector<Sample> waiting_;  // for the rest of their block
    int64_t start_ = -kHistory, end_ = 0, search_from_ = -4 * Detector::kStride;

    Preamble preamble_{0, 0, 1};
    Channel channel_;  // from the legacy training field
    int64_t frame_start_ = 0, frame_end_ = 0;
    std::optional<int64_t> held_from_;
    bool announced_ = false, hears_dsss_ = false;
    int64_t credit_ = 4 * kMaxFrame, credited_to_ = 0;
};

}  // namespace ssicd
