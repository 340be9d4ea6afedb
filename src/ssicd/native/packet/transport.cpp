#include "transport.hpp"

#include "wire/traffic_class.hpp"

namespace ssicd {
namespace {

/// Polls and reports leave without ECN, so only a faulty router marks one as congested.
void learn_marking(const Arrival& arrival) {
    if (arrival.lane) arrival.lane->brings_false_congestion = (arrival.outer_class & kEcnBits) == kCongested;
}

}  // namespace

void Transport::configure(std::shared_ptr<const Policy> policy, std::vector<std::shared_ptr<Lane>> lanes) {
    if (policy.get() == &outbox_.policy() && std::ranges::is_permutation(lanes, lanes_)) return;
    lanes_.adopt(std::move(lanes));
    outbox_.set_policy(std::move(policy));
}

void Transport::poll(double now, bool is_busy, std::vector<Emission>& out) {
    outbox_.poll(now, is_busy, out);
    if (reporter_.next_due() > now) return;
    while (const auto due = reporter_.take_due(session->state().peer_run, now)) {
        Lane* back = due->lane ? lanes_.numbered(*due->lane) : nullptr;
        if (back && !back->settings().is_usable) back = nullptr;
        for (Lane* lane : {back, !back || due->wants_detour ? lanes_.detour(back, now) : nullptr})
            if (lane) out.push_back(outbox_.seal_short(*lane, ShortKind::kReport, due->report.bytes(), 0));
    }
}

double Transport::next_due() const {
    double due = std::min(outbox_.next_due(), reporter_.next_due());
    for (const auto& [index, order] : orders_) due = std::min(due, order.deadline().value_or(due));
    return due;
}

void Transport::note_frame(Packet frame, const Receipt& receipt, const std::optional<ClassLabel>& label,
                           const Arrival& arrival) {
    if (!receipt.accepted() && receipt.verdict != Receipt::kLate) return;
    if (receipt.verdict == Receipt::kNewRun) {
        reporter_.start_over();
        decoder_ = {};
    }
    const Stamp stamp(frame);
    if (!stamp.is_packet()) return;
    reporter_.note_packet(stamp.sequence, frame.size(), receipt.accepted(), label && label->hold > 0,
                          arrival);
    if (receipt.accepted() && (has_heard_parity_ || outbox_.policy().parity > 0)) decoder_.add_packet(frame);
}

Transport::News Transport::hear(const ShortHeader& header, Packet payload, const Arrival& arrival) {
    if (header.kind == ShortKind::kPoll) return hear_poll(header, payload, arrival);
    if (header.kind == ShortKind::kParity) return {hear_parity(header, payload, arrival), {}};
    if (header.kind != ShortKind::kReport) {
        session->drops.add(Drop::unknown_kind);
    } else if (header.flow != session->inbound.number) {
        session->drops.add(Drop::wrong_version);
    } else if (const auto report = Report::read(payload); !report) {
        session->drops.add(Drop::bad_repair);
    } else if (int32_t(report->end - uint32_t(session->outlook().end)) > 0) {
        // This end's memory has been restored. Left without answers, it begins a new run.
        session->drops.add(Drop::old_run);
    } else if (session->note_addressed(report->addressee, arrival.now)) {
        learn_marking(arrival);
        reporter_.note_report(arrival);
        outbox_.hear(*report, arrival.lane, arrival.now);
    }
    return {};
}

Transport::News Transport::hear_poll(const ShortHeader& header, Packet payload, const Arrival& arrival) {
    if (payload.size() < 4) {
        session->drops.add(Drop::bad_repair);
        return {};
    }
    // This much is in a recording of the earlier version too.
    const uint64_t end = widen(big_endian(payload.first(4)), session->window_end());
    News news{session->note_sent_before(end, header.salt, arrival.now), {}};
    const auto poll = Poll::read(payload);
    if (!poll || !arrival.source || !session->note_addressed(poll->addressee, arrival.now)) return news;
    if (!poll->mark) learn_marking(arrival);
    reporter_.hear_poll(*poll, header.number, end, arrival);
    news.caller = poll->path;
    return news;
}

std::optional<Gap> Transport::hear_parity(const ShortHeader& header, Packet payload, const Arrival& arrival) {
    reporter_.note_parity(header.number, kShortHeader + 2 + payload.size() + Aead::kTag, arrival);
    const auto parity = ParityDecoder::Combination::parse(payload, session->window_end());
    if (!parity || outbox_.policy().repair_deadline == 0) {
        session->drops.add(parity ? Drop::repair_off : Drop::cut_short);
        return std::nullopt;
    }
    has_heard_parity_ = true;
    decoder_.add_parity(*parity, [&](uint64_t sequence) { return session->lacks(sequence, 1); });
    return session->note_sent_before(parity->end, header.salt, arrival.now);
}

std::vector<Bytes> Transport::take_rebuilt() {
    std::vector<Bytes> frames;
    if (decoder_.solved.empty()) return frames;
    for (const auto& [sequence, symbol] : std::exchange(decoder_.solved, {}))
        if (Bytes frame; session->restore(sequence, symbol, frame)) frames.push_back(std::move(frame));
    return frames;
}

void Transport::put_in_order(const Stamp& stamp, const std::optional<ClassLabel>& label,
                             std::optional<Packet> packet, double now, const Reorderer::Emit& emit) {
    const size_t index = label ? label->index : kUnlabelled;
    const double patience = std::max(outbox_.policy().reorder_patience, label ? label->hold : 0);
    if (patience == 0 && !orders_.contains(index)) {
        if (packet) emit(*packet);
        return;
    }
    Reorderer& order = orders_[index];
    size_t room = kMaxHeld + order.held();
    for (const auto& [other, one] : orders_) room -= one.held();
    order.add(label ? order.nearest(label->order, ClassLabel::kOrders) : stamp.sequence, packet, patience,
              room, now, emit);
}

void Transport::release(double now, const Reorderer::Emit& emit) {
    for (auto& [index, order] : orders_) order.release(now, emit);
}

void Transport::release_all(const Reorderer::Emit& emit) {
    release(-kNever, emit);
    orders_.clear();
}

}  // namespace ssicd
