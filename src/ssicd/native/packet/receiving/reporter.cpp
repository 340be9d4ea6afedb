#include "reporter.hpp"

namespace ssicd {
namespace {

constexpr uint64_t kLookAround = 256;  // numbers: for a loss before a packet, and beyond a path's highest
constexpr size_t kMostHeaderBytes = 48;
constexpr int kPromptReports = 3;

}  // namespace

void Reporter::hear_poll(const Poll& poll, uint32_t number, uint64_t end, const Arrival& arrival) {
    std::erase_if(tallies_,
                  [&](const Tally& one) { return one.source == arrival.source && one.path != poll.path; });
    auto tally = std::ranges::find(tallies_, poll.path, &Tally::path);
    if (tally == tallies_.end()) {
        tally = tallies_.emplace(tally);
        tally->path = poll.path;
        tally->highest = session_.window_end();
        named_end_ = std::max(named_end_, end);
        tally->lowest.fill(tally->highest - std::min(tally->highest, kLookAround));
    }
    tally->source = arrival.source;
    tally->passed_end = end;
    if (poll.mark) {
        tally->mark = poll.mark;
    } else {
        tally->wants_detour = poll.wants_detour;
        tally->wants_losses = poll.wants_losses;
        count({number, true}, 0, arrival);
    }
    hurry(*tally, arrival.now);
}

Reporter::Tally* Reporter::count(FrameName name, size_t bytes, const Arrival& arrival) {
    const auto tally = std::ranges::find(tallies_, arrival.source, &Tally::source);
    if (!arrival.source || tally == tallies_.end()) return nullptr;
    tally->lane = arrival.lane ? std::optional(arrival.lane->number) : std::nullopt;
    tally->is_radio = arrival.lane && arrival.lane->settings().hears_radio;
    if (std::exchange(tally->recent[name.number % kRemembered], name) == name && tally->is_radio)
        return nullptr;

    const double now = arrival.now;
    tally->last = name;
    tally->arrived = now;
    ++tally->frames;
    tally->unreported_bytes += bytes + kMostHeaderBytes;
    // After a quiet spell it waits a moment, so that it is not in the way of the packet's own answer.
    tally->due =
        std::min(tally->due, std::max(tally->reported + kLongestReportDelay, now + report_spacing(false)));
    if (tally->unreported_bytes >= kReportBytes)
        hurry(*tally, now, report_spacing(tally->is_radio && !tally->wants_losses));
    if (tally->prompt_reports > 0) hurry(*tally, now);
    return &*tally;
}

void Reporter::hurry(Tally& tally, double now, double spacing) {
    tally.due = std::min(tally.due, std::max(tally.reported + spacing, now));
}

void Reporter::note_packet(uint64_t sequence, size_t bytes, bool is_first, bool is_spread,
                           const Arrival& arrival) {
    const bool fills_gap = is_first && sequence + 1 < session_.window_end();
    if (fills_gap && !arrival.source)  // it has been recovered or rebuilt, and need not be sent again
        for (Tally& one : tallies_)
            if (one.wants_losses) hurry(one, arrival.now);
    Tally* const tally = count({uint32_t(sequence), false}, bytes, arrival);
    if (!tally) return;

    const bool is_urgent = tally->wants_losses && !is_spread;
    const uint64_t passed = std::min(sequence - std::min(sequence, tally->highest + 1), kLookAround);
    if (is_urgent && passed && session_.lacks(sequence - passed, passed))
        tally->prompt_reports = kPromptReports;
    if (is_urgent && (fills_gap || tally->prompt_reports > 0)) hurry(*tally, arrival.now);
    if (is_first && sequence < std::min(tally->passed_end, named_end_))
        counts_.add(RepairCount::saved_by_retransmission);
    tally->highest = std::max(tally->highest, sequence);
    tally->passed_end = std::max(tally->passed_end, sequence + 1);
    tally->lowest[0] = std::min(tally->lowest[0], sequence);
}

void Reporter::note_parity(uint32_t number, size_t bytes, const Arrival& arrival) {
    count({number, true}, bytes, arrival);
}

void Reporter::note_report(const Arrival& arrival) {
    const auto tally = std::ranges::find(tallies_, arrival.source, &Tally::source);
    if (tally == tallies_.end() || tally->lane || !arrival.lane) return;
    tally->lane = arrival.lane->number;
    hurry(*tally, arrival.now);
}

std::optional<Reporter::Due> Reporter::take_due(uint64_t addressee, double now) {
    const auto tally = std::ranges::find_if(tallies_, [&](const Tally& one) { return one.due <= now; });
    if (tally == tallies_.end()) return std::nullopt;

    const uint64_t end =
        std::min(std::max(session_.window_end(), tally->passed_end), tally->highest + kLookAround);
    size_t span = std::min<uint64_t>(end - std::min(end, std::ranges::min(tally->lowest)), Report::kMaxSpan);
    Bytes missing = session_.missing_below(end, span);
    if (missing.size() > Report::kMaxBitmap) {
        missing.resize(Report::kMaxBitmap);
        span = 8 * Report::kMaxBitmap;
    }
    const double arrived = tally->frames ? tally->arrived : now;
    Report report{.addressee = addressee,
                  .path = tally->path,
                  .mark = std::exchange(tally->mark, 0),
                  .last = tally->last,
                  .frames = tally->frames,
                  .arrival_us = uint32_t(int64_t(1e6 * arrived)),
                  .held_us = uint32_t(1e6 * std::min(now - arrived, 1e3)),
                  .end = uint32_t(end),
                  .span = uint16_t(span),
                  .missing = std::move(missing)};
    count_named(report, end);

    std::shift_right(tally->lowest.begin(), tally->lowest.end(), 1);
    tally->lowest[0] = tally->highest;
    tally->reported = now;
    tally->due = -kNever;
    tally->unreported_bytes = 0;
    tally->prompt_reports -= tally->prompt_reports > 0;
    return Due{std::move(report), tally->lane, tally->wants_detour};
}

void Reporter::count_named(const Report& report, uint64_t end) {
    const uint64_t first = end - std::min<uint64_t>(report.span, 8 * report.missing.size());
    for (uint64_t sequence = std::max(first, named_end_); sequence < end; ++sequence)
        counts_.add(RepairCount::asked_for, !report.has(sequence));
    named_end_ = std::max(named_end_, end);
}

double Reporter::next_due() const {
    return tallies_.empty() ? -kNever : std::ranges::min_element(tallies_, {}, &Tally::due)->due;
}

}  // namespace ssicd
