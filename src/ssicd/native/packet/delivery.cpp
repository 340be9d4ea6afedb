#include "delivery.hpp"

#include "traffic_class.hpp"

namespace ssicd {
namespace {

constexpr uint32_t kVersion = 1, kVersionMask = 7;

}  // namespace

Delivery::Delivery(std::vector<std::shared_ptr<Session>> all, std::shared_ptr<const Routes> sources,
                   std::shared_ptr<Drops> drops)
    : sessions(std::move(all)), sources_(std::move(sources)), drops_(std::move(drops)) {
    for (int index = 0; const auto& session : sessions) {
        inbound_.put({session->inbound.number}, index);
        outbound_.put({session->outbound.number}, index++);
    }
}

Delivery::Outcome Delivery::receive(Packet frame, double now, size_t way, uint8_t outer_class,
                                    uint8_t* room) const {
    const int connection = frame.size() < 3 ? Directory::kAbsent : inbound_.find({flow_of(frame)});
    if (connection < 0) {
        const auto header = read_vc_header(frame);
        drops_->add(why_foreign(header ? std::optional(header->flow) : std::nullopt));
        return {};
    }
    Session& session = *sessions[connection];
    Outcome outcome{connection, session.receive(frame, now, room)};
    const Receipt::Verdict verdict = outcome.receipt.verdict;
    if (verdict <= Receipt::kLate) return outcome;
    if (outcome.receipt.accepted()) last_accepted.store(now, std::memory_order_relaxed);

    const Stamp stamp(frame);
    const Packet payload(room, stamp.length);
    if (!stamp.is_packet() || verdict != Receipt::kAccepted)
        outcome.control = {session.inbound.number,
                           verdict,
                           stamp.kind,
                           stamp.sequence,
                           outcome.receipt.next_epoch,
                           copy_of(stamp.run),
                           stamp.is_packet() ? Bytes{} : copy_of(payload)};
    if (!stamp.is_packet() || !outcome.receipt.accepted()) return outcome;

    const auto ends = ip_addresses(payload);
    if (sources_ && !(ends && sources_->find(ends->source) == connection)) {
        session.drops.add(Drop::bad_source);
    } else if (ends && !decapsulate_ecn({room, stamp.length}, outer_class)) {
        session.drops.add(Drop::congested);
    } else {
        session.delivered[way % Session::kWays].add();
        outcome.packet = payload;
    }
    return outcome;
}

Drop Delivery::why_foreign(std::optional<uint32_t> flow) const {
    if (!flow) return Drop::bad_header;
    if ((*flow & kVersionMask) != kVersion) return Drop::wrong_version;
    return outbound_.find({*flow}) >= 0 ? Drop::own_direction : Drop::unknown_vci;
}

}  // namespace ssicd
