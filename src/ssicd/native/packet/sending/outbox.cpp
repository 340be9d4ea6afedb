#include "outbox.hpp"

#include "../wire/label.hpp"
#include "../wire/traffic_class.hpp"

namespace ssicd {
namespace {

constexpr size_t kMostAtOnce = 256;  // frames, after which other connections and sockets get their turn
constexpr double kSweepSeconds = .25;

/// A flow's queue must hold what TCP gives up after a loss, and outlast a path's short outage.
constexpr double kTargetDelay = .1, kTargetTrips = .5;
constexpr double kSpreadTargetDelay = .3;  // for speed, on paths whose rates may rise severalfold at once
constexpr double kLongestDelay = 3, kLongestTrips = 4;

/// The seconds for which a slower lane may send copies. Reports weed out those that are of no use.
constexpr double kCopyLife = 1, kBlindCopyLife = .1;
constexpr double kSparseShareOfRate = 1 / 8.;
constexpr double kMostOfDeadline = .75;  // that a path's delay is taken to use up, so that fresh packets go

std::atomic<size_t> bytes_of_all = 0;

/// The age beyond which a packet would come too late.
double latest_age(const Rule& rule, double one_way) {
    return rule.deadline - std::min(one_way, kMostOfDeadline * rule.deadline);
}

}  // namespace

Outbox::Outbox(Session& session, const Lanes& lanes, RepairCounts& counts)
    : session_(session), lanes_(lanes), counts_(counts) {
    set_policy(policy_);
}

Outbox::~Outbox() { bytes_of_all -= counted_bytes_; }

void Outbox::set_policy(std::shared_ptr<const Policy> policy) {
    policy_ = std::move(policy);
    classes_.resize(std::max(classes_.size(), policy_->rules.size()));
    for (size_t index = 0; Class & own : classes_) {
        own.backlog.set_lane_count(lanes_.size());
        own.backlog.limits.drops = &session_.drops;
        own.backlog.limits.counts = rule_of(index++).counts.get();
    }
    parity_.set_terms(policy_->repair_deadline, policy_->parity);
    for (size_t place = 0; const auto& lane : lanes_) {
        lane->parity_credit = double(place++) / lanes_.size();  // so that their parity frames take turns
        lane->set_urgent(policy_->has_deadlines());
    }
    next_due_ = kNever;
}

const Rule& Outbox::rule_of(size_t index) const {
    return policy_->rules[std::min(index, policy_->rules.size() - 1)];
}

size_t Outbox::unsent_bytes() const {
    size_t bytes = 0;
    for (const Class& own : classes_) bytes += own.backlog.unsent_bytes();
    return bytes;
}

void Outbox::offer(Packet ip, double now) {
    const auto [rule, flow, is_tcp] = classifier_.classify(ip, policy_->rules);
    auto parcel = std::make_shared<Parcel>();
    parcel->label_bytes = policy_->has_rules() ? ClassLabel::kBytes : 0;
    parcel->rule = rule;
    parcel->entered = last_packet_ = now;
    if (!spent_.empty()) {
        if (spent_.back()->frame.capacity() < 2 * (kOverhead + ip.size()))
            parcel->frame = std::move(spent_.back()->frame);
        spent_.pop_back();
    }
    parcel->frame.resize(kOverhead + parcel->label_bytes + ip.size());
    put(parcel->ip().data(), ip);
    rule_of(rule).counts->packets.add();
    rule_of(rule).counts->bytes.add(ip.size());
    classes_[rule].backlog.add(std::move(parcel), flow, is_tcp, now);
    sweep_at_ = std::min(sweep_at_, now + kSweepSeconds);
    next_due_ = kNever;

    if (unsent_bytes() >
        (bytes_of_all.load(std::memory_order_relaxed) > kMaxBytesOfAll ? kLeastBytes : kMaxBytes))
        std::ranges::max_element(classes_, {}, [](const Class& one) {
            return one.backlog.unsent_bytes();
        })->backlog.shed();
}

void Outbox::hear(const Report& report, const Lane* arrival, double now) {
    follow_runs();
    Lane* const lane = lanes_.numbered(report.path);
    is_followed_ = true;
    next_due_ = kNever;
    if (!lane) return;
    const bool has_all = lane->hear(report, lane == arrival, now, passed_);
    note_passed(*lane, &report, has_all, now);
}

void Outbox::follow_runs() {
    const auto before = std::exchange(outlook_, session_.outlook());
    if (before.run == outlook_.run && before.addressee == outlook_.addressee) return;
    is_followed_ = false;
    next_due_ = kNever;
    for (const auto& lane : lanes_) lane->renew();
}

void Outbox::poll(double now, bool is_busy, std::vector<Emission>& out) {
    follow_runs();
    for (const auto& lane : lanes_)
        if (lane->take_change()) next_due_ = kNever;
    if (now < next_due_) return;  // as after most frames that arrive

    for (const auto& lane : lanes_) {
        lane->expire(has_reports(), now, passed_);
        if (!passed_.empty()) note_passed(*lane, nullptr, false, now);
    }
    const bool is_silent = lanes_.are_silent(now);
    for (const auto& lane : lanes_) lane->prepare(is_silent, now);
    for (size_t index = 0; index < classes_.size(); ++index) prepare(classes_[index], rule_of(index), now);
    while (const ParcelPtr parcel = resender_.take_due(now)) review(parcel, now);
    if (now >= sweep_at_) sweep(now);

    // Retransmission repairs what parity would, if the deadline leaves it ample time.
    const bool has_time = has_reports() && 4 * classes_.back().choice.least_trip <= policy_->repair_deadline;
    Pass pass{now, is_busy && has_time, out};
    const size_t most = out.size() + kMostAtOnce;
    bool has_sent = true;
    while (has_sent && out.size() < most) {
        has_sent = false;
        for (size_t place = 0; place < lanes_.size(); ++place) has_sent |= serve(place, pass);
    }
    send_parity(pass);
    for (const auto& lane : lanes_) {
        if (!has_sent && lane->has_room()) lane->note_pause();
        if (pass.spread_among & lane->bit()) lane->note_spread_packet(now);
        send_polls(*lane, pass);
        lane->publish(lanes_.is_muted(*lane, has_reports(), now));
    }
    plan(now);
    if (has_sent) next_due_ = now;
    const size_t unsent = unsent_bytes();
    if (unsent != counted_bytes_) bytes_of_all += unsent - std::exchange(counted_bytes_, unsent);
}

void Outbox::prepare(Class& own, const Rule& rule, double now) {
    if (own.backlog.is_idle() && resender_.next_due() > now) return;
    const Choice& choice = own.choice = lanes_.choose(rule, has_reports(), own.standby_until, now);
    Backlog::Limits& limits = own.backlog.limits;
    limits.is_deadline = rule.deadline > 0;
    limits.longest = limits.is_deadline ? latest_age(rule, has_reports() ? choice.least_one_way : 0)
                                        : kLongestDelay + kLongestTrips * choice.longest_trip;
    limits.target = (rule.is_spread ? kSpreadTargetDelay : kTargetDelay) + kTargetTrips * choice.longest_trip;
    limits.copy_life = has_reports() ? kCopyLife : kBlindCopyLife;
    limits.sparse_rate = kSparseShareOfRate * choice.fastest_rate;
}

/// Sends one frame on a lane, if it has room for one.
bool Outbox::serve(size_t place, Pass& pass) {
    const Lane& lane = *lanes_[place];
    const bool has_room = lane.has_room();
    if (!has_room && !lane.has_sparse_share()) return false;
    for (size_t index = 0; index < classes_.size(); ++index)
        if (classes_[index].backlog.has_work(place) && serve_class(place, index, has_room, pass)) return true;
    return false;
}

bool Outbox::serve_class(size_t place, size_t index, bool has_room, Pass& pass) {
    Lane& lane = *lanes_[place];
    const Rule& rule = rule_of(index);
    Backlog& backlog = classes_[index].backlog;
    const Choice& choice = classes_[index].choice;
    const bool is_serving = ((spreads(rule) ? choice.prompt : choice.serving) & lane.bit()) != 0;
    while (true) {
        Backlog::Head head = has_room ? backlog.head_again(place, lane.bit()) : Backlog::Head{};
        bool is_sparse = false;
        if (!head && is_serving && lane.has_sparse_share())
            is_sparse = bool(head = backlog.sparse_head(place, lane.bit(), pass.now));
        if (!head && is_serving && has_room) head = backlog.head(place, lane.bit(), pass.now);
        if (!head) return false;

        Parcel& parcel = **head.parcel;
        const double one_way = has_reports() ? lane.least_one_way() : 0;
        const bool is_late = rule.deadline > 0 && pass.now - parcel.entered > latest_age(rule, one_way);
        if (is_late && parcel.has_left()) {
            parcel.owed &= ~lane.bit();
            continue;
        }
        const bool is_for_another =
            spreads(rule) && !parcel.has_left() &&
            !lanes_.is_worth_spreading_to(lane, choice.prompt, backlog.unsent_bytes());
        if (is_late || is_for_another) return false;
        send(backlog.take(head, place), lane, is_sparse, pass);
        return true;
    }
}

void Outbox::seal(Parcel& parcel, const Lane& lane, Pass& pass) {
    const Rule& rule = rule_of(parcel.rule);
    Class& own = classes_[parcel.rule];
    double hold = 0;
    if (spreads(rule)) {
        constexpr double kLeastHold = .3, kTimeouts = 4;
        hold = std::min(kLeastHold + kTimeouts * own.choice.longest_timeout, ClassLabel::kLongestHold);
        if (rule.deadline > 0) hold = std::min(hold, rule.deadline);
    }
    parcel.left = pass.now;
    parcel.owed = own.choice.allowed;
    parcel.resendable_until = rule.deadline > 0 ? parcel.entered + rule.deadline
                                                : pass.now + std::max(hold, policy_->repair_deadline);

    // A packet that our own queue has marked may still meet congestion further on.
    parcel.mark = traffic_class_of(parcel.ip()) & (policy_->copies_dscp ? 0xff : kEcnBits);
    if ((parcel.mark & kEcnBits) == kCongested) parcel.mark ^= kCongested ^ kCapable0;
    if (parcel.label_bytes)
        ClassLabel{parcel.rule, hold, own.order++ % ClassLabel::kOrders}.write(parcel.payload().data());
    session_.seal(0, parcel.payload(), parcel.frame.data(), {}, std::exchange(pass.has_salt, true),
                  lane.settings().is_radio);
    parcel.sequence = Stamp(parcel.frame).sequence;
    outlook_.end = parcel.sequence + 1;

    if (spreads(rule)) return;
    resender_.earn(parcel.frame.size());
    if (policy_->parity > 0 && pass.skips_parity) counts_.add(RepairCount::parity_skipped);
    else if (policy_->parity > 0) parity_.note_sealed(parcel.frame, pass.now);
}

void Outbox::send(const ParcelPtr& parcel, Lane& lane, bool is_sparse, Pass& pass) {
    const bool is_first = !parcel->has_left(), is_spread = spreads(rule_of(parcel->rule));
    if (is_first) seal(*parcel, lane, pass);
    const bool is_again = is_spread ? !is_first : (parcel->sent_on & lane.bit()) != 0;
    parcel->owed &= is_spread ? 0 : ~lane.bit();
    parcel->attempts += is_spread;
    parcel->sent_on |= lane.bit();

    const LaneSettings& settings = lane.settings();
    const Stamp stamp(parcel->frame);
    const size_t compact_size = kShortHeader + stamp.length + Aead::kTag;
    const bool is_compact = lane.is_udp && is_followed_ && stamp.run == outlook_.run &&
                            stamp.epoch == outlook_.addressee && compact_size <= settings.most_bytes;
    const size_t size = is_compact ? compact_size : parcel->frame.size();
    if (!is_compact && !std::exchange(parcel->has_crc, true)) add_crc(parcel->frame);
    uint8_t mark = parcel->mark;
    if (lane.is_udp) mark = has_reports() ? lane.marks.allow(mark, pass.now) : mark & ~kEcnBits;

    pass.out.push_back({&lane, {parcel, &parcel->frame}, mark, is_compact});
    lane.note_sent(
        {{uint32_t(parcel->sequence)}, parcel, pass.now, double(size + settings.header_bytes), mark},
        is_sparse);
    if (settings.is_standby)
        lane.awake_until = std::max(classes_[parcel->rule].standby_until, pass.now + lane.timeout());
    if (is_spread) pass.spread_among |= classes_[parcel->rule].choice.prompt;
    if (is_again) counts_.add_frame(RepairCount::retransmission_frames, size);
    else if (!is_spread && policy_->parity > 0 && !pass.skips_parity) earn_parity(lane, pass);
    if (has_reports()) expect_report(parcel, lane, pass.now);
    if (!parcel->owed && parcel->resendable_until <= parcel->left && spent_.size() < kMostAtOnce)
        spent_.push_back(parcel);
}

Emission Outbox::seal_short(Lane& lane, ShortKind kind, Packet payload, uint8_t mark) {
    using enum RepairCount;
    auto frame = std::make_shared<const Bytes>(session_.seal_repair(kind, payload));
    if (kind == ShortKind::kParity) counts_.add_frame(parity_frames, frame->size());
    else counts_.add_frame(kind == ShortKind::kPoll ? mark_frames : request_frames, frame->size());
    return {&lane, std::move(frame), mark};
}

void Outbox::send_polls(Lane& lane, Pass& pass) {
    auto send_poll = [&](uint8_t mark, bool wants_detour) -> const Bytes& {
        const Poll poll{uint32_t(outlook_.end), outlook_.addressee,      lane.number, mark,
                        wants_detour,           policy_->has_deadlines()};
        return *pass.out.emplace_back(seal_short(lane, ShortKind::kPoll, poll.bytes(), mark)).frame;
    };
    if (const uint8_t mark = lane.marks.take_trial()) send_poll(mark, false);
    if (pass.now < lane.poll_at(last_packet_)) return;
    const Bytes& frame = send_poll(0, lane.begin_poll(pass.now));
    const double size = frame.size() + lane.settings().header_bytes;
    lane.note_sent({{ShortHeader::read(frame).number, true}, nullptr, pass.now, size}, false);
}

void Outbox::sweep(double now) {
    spent_.clear();
    resender_.forget_old(now);
    parity_.forget_old(now);
    bool is_idle = resender_.is_idle() && parity_.is_empty();
    for (Class& own : classes_) {
        own.backlog.sweep(now);
        is_idle &= own.backlog.is_idle();
    }
    sweep_at_ = is_idle ? -kNever : now + kSweepSeconds;
}

void Outbox::plan(double now) {
    next_due_ = std::min(sweep_at_, resender_.next_due());
    for (size_t place = 0; place < lanes_.size(); ++place) {
        const Lane& lane = *lanes_[place];
        next_due_ = std::min({next_due_, lane.poll_at(last_packet_), lane.parity_at});
        auto has_work = [&](const Class& own) { return own.backlog.has_work(place); };
        if (const double room_at = lane.room_at(); room_at > now && std::ranges::any_of(classes_, has_work))
            next_due_ = std::min(next_due_, room_at);
    }
}

}  // namespace ssicd
