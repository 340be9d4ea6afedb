// The express lane: carries the ordinary packets of known peers without waking Python, whose cold
// code would triple the round trip of an idle link.
//
// It decides nothing. It is told which addresses are behind which session, and hands back whatever
// else comes, with all that follows it in the batch, so that order is kept.
#pragma once

#include <map>
#include <string>
#include <unordered_map>

#include "batches.hpp"
#include "session.hpp"

namespace ssicd {

class Lane {
  public:
    static constexpr size_t kMaxAddresses = 1 << 16;  // with more, it forgets them and learns anew

    struct Path {
        int fd;               // -1 if it has no socket
        std::string prefix;   // the Ethernet header, or
        std::string address;  // the peer's socket address; with neither, it cannot send
        bool roams;           // so a frame from another address is news
    };

    struct Counts {
        size_t offered = 0, sent = 0;    // frames
        std::map<int, size_t> failures;  // by errno; 0 for a path that cannot send
        size_t whole = 0, fresh = 0;     // packets that came, and came first
        double last_heard = 0;
    };

    /// What Python must see to.
    struct Leftovers {
        std::vector<int> ready;  // descriptors that were not read
        std::vector<std::string> packets;
        int link = -1;
        Received received;  // on that link
        size_t tun_refused = 0;

        bool any() const { return !ready.empty() || !packets.empty() || link >= 0 || tun_refused; }
    };

    explicit Lane(int tun) : tun_(tun) {}

    /// Forgets all peers, with their counts.
    void reset(size_t mtu);

    /// `flow`: of the frames that come from the peer.
    void serve(uint32_t flow, std::shared_ptr<Session> session, const std::vector<Path>& paths);

    /// Packets for this IP address go to that peer alone, which may also send from it.
    void learn(Packet address, uint32_t flow);

    void handle(std::span<const int> ready, double now, Leftovers& left);

    /// For each peer that has been active since the last call: its flow, and the counts of its paths.
    std::vector<std::pair<uint32_t, std::vector<Counts>>> take_counts();

  private:
    struct Peer {
        uint32_t flow;
        std::shared_ptr<Session> session;
        std::vector<Path> paths;
        std::vector<Counts> counts;  // empty while it is idle
    };

    Peer* behind(Packet packet, bool source);
    Counts& counts_of(Peer& peer, size_t path);
    void send(Leftovers& left);
    void flush();
    void receive(int fd, Packet own_mac, double now, Leftovers& left);
    bool accept(int fd, const Arrival& arrival, double now);

    /// Room for the next of the batch that is being put together, which then must be `keep`t.
    uint8_t* room() { return &buffer_[used_]; }
    void keep(size_t size) { batch_.emplace_back(room(), size), used_ += size; }

    const int tun_;
    size_t mtu_ = 0;
    std::unordered_map<uint32_t, Peer> peers_;
    std::unordered_map<std::string, Peer*> addresses_;
    std::unordered_map<int, std::string> own_macs_;  // by socket; empty for UDP
    std::vector<Peer*> active_;

    std::vector<uint8_t> buffer_ = std::vector<uint8_t>(kBatch * (kMaxPayload + kOverhead));
    size_t used_ = 0;
    std::vector<Packet> batch_;
    Peer* batch_for_ = nullptr;
};

}  // namespace ssicd
