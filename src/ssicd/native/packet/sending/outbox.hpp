// The sending side of one connection. Packets wait here, and each lane pulls the next when it has room.
//
//     offer → Classifier → a Backlog for each class → a Lane with room → sealed once → Emission
//                                       ↑ Resender ← reports ↗
//
// It does no I/O and reads no clock. See docs/design.md.
#pragma once

#include "../repair/parity_sender.hpp"
#include "../repair/resender.hpp"
#include "backlog.hpp"
#include "classifier.hpp"
#include "lanes.hpp"

namespace ssicd {

/// A frame that is to be sent now.
struct Emission {
    Lane* lane;
    std::shared_ptr<const Bytes> frame;
    uint8_t mark = 0;  // the traffic class for its outer header
    bool is_compact = false;
};

class Outbox {
  public:
    /// The bytes that may wait: in one connection, and in all of them before each is held to the third.
    static constexpr size_t kMaxBytes = 16 << 20, kMaxBytesOfAll = 256 << 20, kLeastBytes = 64 << 10;

    Outbox(Session& session, const Lanes& lanes, RepairCounts& counts);
    Outbox(const Outbox&) = delete;
    ~Outbox();

    /// Call it after each change to the lanes, too.
    void set_policy(std::shared_ptr<const Policy> policy);
    const Policy& policy() const { return *policy_; }

    /// Takes an IP packet. With its label, it must fit a frame.
    void offer(Packet ip, double now);

    /// `arrival` is the lane on whose path the report has come, if any.
    void hear(const Report& report, const Lane* arrival, double now);

    /// Appends what is to be sent now, which must be done before the next offer(). If the thread `is_busy`,
    /// parity may give way.
    void poll(double now, bool is_busy, std::vector<Emission>& out);

    /// As of the last poll(). Anything that it is told makes it due at once.
    double next_due() const { return next_due_; }

    /// Seals a poll, a report or a parity frame for this lane.
    Emission seal_short(Lane& lane, ShortKind kind, Packet payload, uint8_t mark);

  private:
    struct Class {
        Backlog backlog;
        Choice choice;
        double standby_until = kNever;
        uint32_t order = 0;
    };

    /// What one poll() is working on.
    struct Pass {
        double now;
        bool skips_parity;
        std::vector<Emission>& out;
        bool has_salt = false;
        LaneSet spread_among = 0;  // the lanes that were eligible for its spread packets
        std::vector<Lane*> parity_lanes{};
        std::vector<uint64_t> parity_ends{};
    };

    const Rule& rule_of(size_t index) const;
    bool spreads(const Rule& rule) const { return rule.is_spread && has_reports(); }
    bool has_reports() const { return outlook_.addressee != 0; }
    size_t unsent_bytes() const;

    // outbox.cpp
    void follow_runs();
    void prepare(Class& own, const Rule& rule, double now);
    bool serve(size_t place, Pass& pass);
    bool serve_class(size_t place, size_t index, bool has_room, Pass& pass);
    void seal(Parcel& parcel, const Lane& lane, Pass& pass);
    void send(const ParcelPtr& parcel, Lane& lane, bool is_sparse, Pass& pass);
    void send_polls(Lane& lane, Pass& pass);
    void sweep(double now);
    void plan(double now);

    // outbox_repair.cpp
    void expect_report(const ParcelPtr& parcel, Lane& lane, double now);
    void note_passed(const Lane& lane, const Report* report, bool has_all, double now);
    void settle(Parcel& parcel, double arrival);
    void review(const ParcelPtr& parcel, double now);
    void earn_parity(Lane& lane, Pass& pass);
    void send_parity(Pass& pass);

    Session& session_;
    const Lanes& lanes_;
    RepairCounts& counts_;
    std::shared_ptr<const Policy> policy_ = std::make_shared<Policy>();

    Classifier classifier_;
    std::deque<Class> classes_;  // by rule; one whose rule has gone is served as the last
    Resender resender_;
    ParitySender parity_;
    std::vector<Flight::Entry> passed_;
    std::vector<ParcelPtr> spent_;  // whose frames no lane needs any more, and are still in the cache

    Session::Outlook outlook_{};
    bool is_followed_ = false;  // a report has shown that the peer follows this run
    double last_packet_ = kNever, sweep_at_ = -kNever, next_due_ = kNever;
    size_t counted_bytes_ = 0;  // towards kMaxBytesOfAll
};

}  // namespace ssicd
