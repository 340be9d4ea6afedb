#include "sample_ring.hpp"

#include <atomic>
#include <stdexcept>

namespace ssicd {
namespace {

/// Few samples are ever read again, so they bypass the cache where the processor can do that.
void copy_past_cache(std::span<const Sample> from, Sample* to) {
#if defined(__SSE2__)
    for (size_t i = 0; i < from.size(); i += 2)
        _mm_stream_ps(reinterpret_cast<float*>(to + i), load<__m128>(&from[i]));
    _mm_sfence();
#else
    std::ranges::copy(from, to);
#endif
}

}  // namespace

SampleRing::SampleRing(std::span<Sample> memory) : positions_(reinterpret_cast<Positions*>(memory.data())) {
    if (memory.size() <= kHeaderSamples || !std::has_single_bit(memory.size() - kHeaderSamples) ||
        reinterpret_cast<uintptr_t>(memory.data()) % 16)
        throw std::invalid_argument("the ring's memory has the wrong size or alignment");
    samples_ = memory.subspan(kHeaderSamples);
}

void SampleRing::write(std::span<const Sample> samples) {
    if (samples.size() > samples_.size() || samples.size() % 2)
        throw std::invalid_argument("the ring cannot take these samples");
    const int64_t start = positions_->written, end = start + samples.size();
    std::atomic_ref(positions_->claimed).store(end);
    std::atomic_thread_fence(std::memory_order_seq_cst);
    const size_t before_wrap = std::min(samples.size(), samples_.size() - place(start));
    copy_past_cache(samples.first(before_wrap), &samples_[place(start)]);
    copy_past_cache(samples.subspan(before_wrap), samples_.data());
    std::atomic_ref(positions_->written).store(end);
}

void SampleRing::begin_at(int64_t position) {
    std::atomic_ref(positions_->claimed).store(position);
    std::atomic_ref(positions_->written).store(position);
}

int64_t SampleRing::written() const { return std::atomic_ref(positions_->written).load(); }

bool SampleRing::read(int64_t start, std::span<Sample> to) const {
    if (to.size() > samples_.size() || start > written() - int64_t(to.size())) return false;
    const size_t before_wrap = std::min(to.size(), samples_.size() - place(start));
    std::ranges::copy(samples_.subspan(place(start), before_wrap), to.begin());
    std::ranges::copy(samples_.first(to.size() - before_wrap), to.begin() + before_wrap);
    std::atomic_thread_fence(std::memory_order_seq_cst);
    return std::atomic_ref(positions_->claimed).load() - int64_t(samples_.size()) <= start;
}

}  // namespace ssicd
