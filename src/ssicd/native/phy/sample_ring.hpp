// A radio's most recent samples, in memory that processes may share. One writes and any may read, and
// the writer never waits: a reader finds out afterwards whether it was overtaken.
#pragma once

#include "phasor.hpp"

namespace ssicd {

class SampleRing {
  public:
    static constexpr size_t kHeaderSamples = 8;  // the room that the two positions take

    /// `memory` starts as zeros, is aligned to 16 bytes and outlives this. After its header it has room
    /// for a power of two of samples. Throws std::invalid_argument otherwise.
    explicit SampleRing(std::span<Sample> memory);

    /// Appends an even number of samples, at most as many as it holds.
    void write(std::span<const Sample> samples);

    /// Lets a ring that has not been written to begin later in the stream, at an even position.
    void begin_at(int64_t position);

    /// Copies the samples from a position in the stream on. Returns false unless it holds them all.
    bool read(int64_t start, std::span<Sample> to) const;

    /// The position after the last sample that can be read.
    int64_t written() const;

  private:
    struct Positions {
        int64_t written, claimed;  // the samples between the two are being overwritten
    };

    size_t place(int64_t position) const { return position & (samples_.size() - 1); }

    Positions* positions_;
    std::span<Sample> samples_;
};

}  // namespace ssicd
