#include "lane.hpp"

#include <cmath>

namespace ssicd {
namespace {

constexpr double kBurstSeconds = .003, kLeastBurst = 3000;  // that a pacer saves up; the second in bytes
constexpr double kSparseShare = .25;
constexpr double kBlindGain = 2;     // times the known rate, so that what has waited for a report catches up
constexpr double kLossMemory = 64;   // frames
constexpr double kWeakRadio = .3;    // the loss from which too few reports come for a window
constexpr double kSilentRadio = .5;  // or the seconds without one

/// A path that its losses have left without packets is polled, and judged by fewer frames.
constexpr double kShunnedLoss = .01, kShunnedMemory = 8;
constexpr double kShunnedPause = .25;  // seconds

/// A radio's delays and losses must not hold frames back, as its copies are combined with the others.
constexpr double kRadioSlack = 64 << 10;  // bytes beyond its window
constexpr double kRadioPollPause = 1;     // seconds at least, as each poll takes airtime
constexpr double kLongFrame = 576;
constexpr size_t kPollsKept = 64;  // of a path that is down, which may only have a queue of many seconds

/// Seconds between the polls of a quiet path. NATs commonly forget a flow after 30 s.
constexpr double kLeastIdlePause = 3, kLongestUdpPause = 25, kLongestRawPause = 3;
constexpr double kHaste = 2;  // by which those of a path that is down come sooner

constexpr double kDetourPause = .25;  // seconds, beyond the time-out, between polls that call a detour off

void fill_for(Pacer& pacer, double rate, double now, double least_burst = kLeastBurst) {
    pacer.fill(rate, std::max(rate * kBurstSeconds, least_burst), now);
}

}  // namespace

void Lane::set(const LaneSettings& settings) {
    if (settings.is_usable && !settings_.is_usable) renew();
    settings_ = settings;
    has_changed_ = true;
    controller_.report_spacing = report_spacing(settings.is_radio);
}

void Lane::renew() {
    flight_.forget_peer();
    controller_.forget_delays();
    marks.clear();
    ask_at_ = kNever;
}

void Lane::set_urgent(bool is_urgent) {
    if (std::exchange(is_urgent_, is_urgent) != is_urgent) ask_at_ = kNever;
}

LaneState Lane::state() const {
    const std::lock_guard lock(mutex_);
    return published_;
}

void Lane::publish(bool is_muted) {
    auto if_answered = [&](double value) { return answered_ > kNever ? std::optional(value) : std::nullopt; };
    const std::lock_guard lock(mutex_);
    published_ = {.rate = controller_.knows_rate() ? std::optional(rate()) : std::nullopt,
                  .queue = if_answered(controller_.queue()),
                  .round_trip = if_answered(round_trip_),
                  .loss = if_answered(loss_),
                  .answered = answered_,
                  .waiting_since = waiting_since(),
                  .awake_until = awake_until,
                  .is_down = given_up_from_ < -kNever,
                  .is_muted = is_muted,
                  .packets = packets_,
                  .long_losses = long_losses_};
}

// What it may send

void Lane::prepare(bool is_silent, double now) {
    const bool is_weak = settings_.is_radio && (loss_ > kWeakRadio || waited(now) > kSilentRadio + timeout());
    control_ = is_silent ? Control::kRate : Control::kWindow;
    if (is_silent && !controller_.knows_limit()) control_ = Control::kLocal;
    if (settings_.is_radio) control_ = Control::kRadio;
    if (!has_reports_ || is_weak) control_ = Control::kLocal;

    // A first window goes at once, as the spacing with which it arrives shows the rate.
    const double burst = controller_.knows_rate() ? kLeastBurst : Controller::kFirstWindow;
    fill_for(pacer_, control_ == Control::kRate ? kBlindGain * rate() : controller_.pace(), now, burst);
    fill_for(sparse_share_, kSparseShare * usual_rate(), now);
    fill_for(limiter_, settings_.max_rate, now);
    fill_for(air_, settings_.air_rate, now);
    if (control_ != Control::kWindow) outlet_.look([&] { return queued_below(); }, now);
}

bool Lane::has_room() const { return room_at() == kNever; }

bool Lane::has_sparse_share() const {
    return sparse_share_.has_room() && !flight_.is_full() &&
           (control_ == Control::kWindow || outlet_.has_slack());
}

double Lane::room_at() const {
    const double limited = std::max(limiter_.room_at(), air_.room_at());
    const bool is_paced = control_ == Control::kWindow || control_ == Control::kRate;
    const bool has_window = control_ == Control::kWindow || control_ == Control::kRadio;
    if (has_window && (flight_.bytes() >= window() || flight_.is_full())) return -kNever;
    return std::max({limited, is_paced ? pacer_.room_at() : kNever,
                     control_ == Control::kWindow ? kNever : outlet_.room_at()});
}

double Lane::window() const { return controller_.window() + settings_.is_radio * kRadioSlack; }

double Lane::time_to_room() const { return std::max(flight_.bytes() - window(), 0.) / rate(); }

void Lane::note_sent(Flight::Entry entry, bool is_sparse) {
    limiter_.take(entry.size);
    air_.take(entry.size + (settings_.air_rate < -kNever ? settings_.air_rate * kAccessSeconds : 0));
    if (is_sparse) sparse_share_.take(entry.size);
    if (control_ == Control::kWindow || control_ == Control::kRate) pacer_.take(entry.size);
    if (control_ != Control::kWindow) outlet_.take(entry.size);
    if (entry.parcel) {
        ++packets_;
        last_packet_ = entry.sent;
    }
    bytes_since_asking_ += entry.size;
    if (!has_reports_) return;

    entry.follows_pause = std::exchange(has_paused_, false) || controller_.is_draining() || entry.is_poll();
    entry.is_sounding = controller_.note_sent(flight_.bytes(), entry.sent);
    flight_.add(std::move(entry));
}

void Lane::note_pause() { has_paused_ |= flight_.bytes() < window() / 2 || control_ == Control::kRate; }

void Lane::note_spread_packet(double now) {
    is_shunned_ = loss_ > kShunnedLoss && now - last_packet_ > kShunnedPause;
    if (is_shunned_) ask_within(kShunnedPause, true, now);
}

void Lane::ask_within(double seconds, bool must_be_reported, double now) {
    if (ask_at_ == kNever) return;
    if (must_be_reported && ask_at_ < now + seconds && bytes_since_asking_ < kReportBytes) return;
    ask_at_ = now + seconds;
    bytes_since_asking_ = 0;
}

// What it learns

double Lane::waiting_since() const {
    return std::min(std::max(flight_.owed_from(), answered_), given_up_from_);
}

double Lane::timeout() const {
    return round_trip_ + std::max(4 * deviation_, round_trip_ / 4) +
           1.5 * (is_urgent_ ? report_spacing(false) : controller_.report_spacing);
}

/// Reports that have taken a slow detour lengthen the time-out, and a full window should not wait for so
/// long.
double Lane::patience() const {
    const double prompt_trip = 2 * (controller_.least_one_way() + controller_.one_way());
    const bool is_full = control_ == Control::kWindow && flight_.bytes() >= window();
    return is_full ? std::min(timeout(), prompt_trip + kReportBytes / rate()) : timeout();
}

double Lane::disorder(double now) const {
    constexpr double kMemory = 10;
    return now - flight_.last_disorder() < kMemory ? round_trip_ / 4 + 2 * deviation_ : 0;
}

double Lane::poll_at(double quiet_since) const {
    if (!has_reports_ || !settings_.is_usable) return -kNever;
    const double last_word = std::max(polled_, answered_), since = waiting_since();
    const double quiet =
        last_word - (settings_.is_standby ? std::max(last_packet_, awake_until) : quiet_since);
    const double idle_pause =
        std::clamp(2 * quiet, kLeastIdlePause, is_udp ? kLongestUdpPause : kLongestRawPause);
    double due = last_word + idle_pause;
    if (since < -kNever) {
        const double waited = polled_ - since;
        const double pause = waited < kDownSeconds ? waited / 10 : std::min(waited, idle_pause - kHaste);
        due = std::max(since + patience(), polled_ + std::max(patience() / 2, pause));
    }
    // The peer keeps a detour until a poll calls it off, and that poll may be lost.
    if (has_come_direct_ && (wants_detour_ || has_come_round_))
        due = std::min(due, polled_ + timeout() + kDetourPause);
    due = std::min(due, ask_at_);
    return settings_.is_radio && !is_urgent_ ? std::max(due, polled_ + kRadioPollPause) : due;
}

bool Lane::begin_poll(double now) {
    polled_ = now;
    ask_at_ = -kNever;
    wants_detour_ = is_stalled(now) || (wants_detour_ && !has_come_direct_);
    has_come_direct_ = has_come_round_ = false;
    return wants_detour_;
}

bool Lane::hear(const Report& report, bool is_direct, double now, std::vector<Flight::Entry>& passed) {
    marks.note_arrived(report.mark);
    (is_direct ? has_come_direct_ : has_come_round_) = true;  // even if it is the slower of two copies
    const bool was_stalled = is_stalled(now);
    std::optional<Passage> passage = flight_.hear(report, now, passed);
    if (!passage) return false;

    // In the count, a frame that was overtaken makes up for one that is lost.
    const bool has_all =
        passage->lost == 0 && passage->seconds > 0 && given_up_from_ == -kNever && disorder(now) == 0;
    learn_losses(*passage, passed, was_stalled);
    learn_round_trip(passage->round_trip);
    // An outage says nothing of the rate, and neither do a radio's losses.
    passage->had_pause |= was_stalled && passage->lost > passage->frames / 2;
    if (settings_.is_radio) passage->lost = 0;
    controller_.hear(*passage, now);
    answered_ = now;
    given_up_from_ = -kNever;
    if (flight_.is_empty() && ask_at_ > kNever) ask_at_ = -kNever;
    return has_all;
}

void Lane::learn_round_trip(double sample) {
    if (answered_ == kNever || given_up_from_ < -kNever) {
        round_trip_ = sample;
        deviation_ = sample / 2;
    }
    deviation_ += (std::abs(sample - round_trip_) - deviation_) / 8;
    round_trip_ += (sample - round_trip_) / 8;
}

void Lane::learn_losses(const Passage& passage, std::span<const Flight::Entry> passed, bool was_stalled) {
    // An outage that is over counts as a few frames only.
    constexpr double kOutageFrames = 4;
    const double frames =
        was_stalled && !settings_.is_radio ? std::min(passage.frames, kOutageFrames) : passage.frames;
    const double memory = std::exchange(is_shunned_, false) ? kShunnedMemory : kLossMemory;
    // A peer's first report spans no time, and lacks whatever was sent before that peer was running.
    if (passage.seconds > 0) loss_ += (passage.lost / passage.frames - loss_) * frames / (frames + memory);

    bool has_long = false;
    for (const Flight::Entry& entry : passed) {
        const bool has_arrived = passage.lost == 0 || &entry == &passed.back();
        if (entry.mark && has_arrived) marks.note_arrived(entry.mark);
        else if (entry.mark) marks.note_maybe_lost(entry.mark);
        has_long |= !has_arrived && entry.size > kLongFrame;
    }
    long_losses_ += has_long && passed.back().size <= kLongFrame;
}

void Lane::expire(bool has_reports, double now, std::vector<Flight::Entry>& passed) {
    has_reports_ = has_reports;
    const bool is_hopeless = !has_reports || !settings_.is_usable;
    if (!is_hopeless && !flight_.is_full() && !(is_down(now) && now - expired_ > kDownSeconds)) return;
    if (is_down(now)) given_up_from_ = waiting_since();
    flight_.give_up(is_hopeless ? 0 : kPollsKept, passed);
    expired_ = now;
}

}  // namespace ssicd
