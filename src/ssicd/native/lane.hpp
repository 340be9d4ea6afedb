// The express lane: carries the ordinary packets of known peers without waking Python, whose cold
// code would triple the round trip of an idle link.
//
// It decides nothing. It is told which addresses are behind which session, and hands back whatever
// else comes, with all in the batch that might otherwise overtake it.
#pragma once

#include <deque>
#include <map>
#include <string>

#include "batches.hpp"
#include "directory.hpp"
#include "session.hpp"

namespace ssicd {

class Lane {
  public:
    static constexpr size_t kMaxAddresses = 1 << 16;  // with more, it forgets them and learns anew

    struct Counts {
        size_t offered = 0;              // frames to send
        std::map<int, size_t> failures;  // of those, by errno; 0 for a path that cannot send
        size_t whole = 0, fresh = 0;     // packets that came, and came first
        double last_heard = 0;
    };

    struct Path {
        int fd;               // -1 if it has no socket
        std::string prefix;   // the Ethernet header, or
        std::string address;  // the peer's socket address; with neither, it cannot send
        bool roams;           // so a frame from another address is news
        Counts counts{};
    };

    struct Unread {
        int fd;
        std::vector<std::pair<std::string, std::string>> arrivals;
        size_t others;
    };

    /// What Python must see to.
    struct Leftovers {
        std::vector<int> ready;  // descriptors that were not read
        std::vector<std::string> packets;
        std::vector<Unread> links;
        size_t tun_refused = 0;

        bool any() const { return !ready.empty() || !packets.empty() || !links.empty() || tun_refused; }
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
    /// Unless `of_all`, only for those of which frames have just been handed back.
    std::vector<std::pair<uint32_t, std::vector<Counts>>> take_counts(bool of_all);

  private:
    struct Peer {
        uint32_t flow;
        std::shared_ptr<Session> session;
        std::vector<Path> paths;
        bool active = false;   // so it has counts
        uint64_t held_in = 0;  // the round in which one of its frames was last handed back
    };

    struct Socket {
        std::string own_mac;  // empty for UDP
        std::vector<Departure> departures;
        std::vector<Counts*> counts;  // of each departure's path
    };

    Peer* behind(Packet packet, bool source);
    Peer* with_flow(uint32_t flow) const;
    void send(Leftovers& left);
    void flush();
    void receive(int fd, Packet own_mac, double now, Leftovers& left);
    bool accept(Peer& peer, int fd, const Arrival& arrival, double now);

    /// Room for the next of the batch that is being put together, which then must be `keep`t.
    uint8_t* room() { return &buffer_[used_]; }
    void keep(size_t size) { batch_.emplace_back(room(), size), used_ += size; }

    const int tun_;
    size_t mtu_ = 0;
    uint64_t round_ = 0;
    std::deque<Peer> peers_;
    Directory<Peer> flows_, addresses_;
    std::map<int, Socket> sockets_;
    std::vector<Peer*> held_;

    std::vector<uint8_t> buffer_ = std::vector<uint8_t>(kBatch * (kMaxPayload + kOverhead));
    size_t used_ = 0;
    std::vector<Packet> batch_;
};

}  // namespace ssicd
