// Counts what comes on each of the peer's paths, and decides when to report it. See docs/design.md.
#pragma once

#include "../sending/lane.hpp"

namespace ssicd {

/// How a frame has come.
struct Arrival {
    double now;
    size_t way = 0;           // under which of Session::delivered its packet counts; 0 if it came whole
    uint8_t outer_class = 0;  // the traffic class of the datagram that has brought it, if any
    uint64_t source = 0;      // tells the NIC and the address that it came from, or 0 for none
    Lane* lane = nullptr;     // that leads back there, if any
};

class Reporter {
  public:
    Reporter(const Session& session, RepairCounts& counts) : session_(session), counts_(counts) {}

    /// A poll has said which of the peer's paths this source is. Nothing else from a source counts before.
    void hear_poll(const Poll& poll, uint32_t number, uint64_t end, const Arrival& arrival);

    /// A copy of a packet has come, first or not. One that `is_spread` may overtake others by design.
    void note_packet(uint64_t sequence, size_t bytes, bool is_first, bool is_spread, const Arrival& arrival);
    void note_parity(uint32_t number, size_t bytes, const Arrival& arrival);

    /// A report has come. If its source had no lane when it last polled, the answer took a detour, perhaps to
    /// the address that the path has just left. So it is answered again.
    void note_report(const Arrival& arrival);

    void start_over() { tallies_.clear(), named_end_ = 0; }

    struct Due {
        Report report;
        std::optional<uint8_t> lane;  // the number of the one that leads back
        bool wants_detour;
    };
    std::optional<Due> take_due(uint64_t addressee, double now);
    double next_due() const;

  private:
    static constexpr size_t kOverlap = 4;      // reports that cover each packet, as some get lost
    static constexpr size_t kRemembered = 64;  // frames, which several receivers of one path may all bring

    struct Tally {
        uint8_t path = 0, mark = 0;
        uint64_t source = 0;
        std::optional<uint8_t> lane;
        bool wants_detour = false, wants_losses = false, is_radio = false;

        FrameName last;
        uint32_t frames = 0;
        std::array<FrameName, kRemembered> recent{};
        uint64_t highest = 0;                     // sequence number
        uint64_t passed_end = 0;                  // one past that, or past the last that a poll has followed
        std::array<uint64_t, kOverlap> lowest{};  // since each of the last reports, newest first

        double arrived = kNever, reported = kNever, due = -kNever;
        double unreported_bytes = 0;
        int prompt_reports = 0;  // that are still to follow news of a loss
    };

    Tally* count(FrameName name, size_t bytes, const Arrival& arrival);
    static void hurry(Tally& tally, double now, double spacing = report_spacing(false));
    void count_named(const Report& report, uint64_t end);

    const Session& session_;
    RepairCounts& counts_;
    std::vector<Tally> tallies_;  // at most one for each of the peer's path numbers
    uint64_t named_end_ = 0;      // one past the highest number that a report has covered
};

}  // namespace ssicd
