// Holds the packets of a restarted peer for the round trip in which it proves that it is no recording.
#pragma once

#include <deque>

#include "cipher.hpp"

namespace ssicd {

class Quarantine {
  public:
    static constexpr size_t kMaxFrames = 512;  // of all connections; the oldest give way
    static constexpr double kMaxSeconds = 2;

    void hold(Packet frame, double now) {
        if (held_.size() == kMaxFrames) held_.pop_front();
        held_.push_back({now, copy_of(frame)});
    }

    /// Takes out the frames of this run, in order of arrival.
    std::vector<Bytes> release(Packet run, double now) {
        std::vector<Bytes> frames;
        std::erase_if(held_, [&](const Held& one) {
            const bool is_stale = now - one.time > kMaxSeconds, is_due = same(Stamp(one.frame).run, run);
            if (is_due && !is_stale) frames.push_back(one.frame);
            return is_due || is_stale;
        });
        return frames;
    }

  private:
    struct Held {
        double time;
        Bytes frame;
    };
    std::deque<Held> held_;
};

}  // namespace ssicd
