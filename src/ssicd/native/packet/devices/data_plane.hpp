// The thread that carries every packet, in both directions. It never takes the interpreter's lock.
//
//     TUN device → Dispatcher → Transport → the Paths that have room → their Links
//     Link or inlet → Delivery → Transport → TUN device
//
// An inlet is a datagram socket through which radios and recovery hand in frames. Whatever needs more
// than delivering goes to Python as an event, and nothing waits for that.
#pragma once

#include <sys/epoll.h>

#include <condition_variable>
#include <queue>
#include <thread>
#include <unordered_map>
#include <variant>

#include "../receiving/delivery.hpp"
#include "../sending/dispatcher.hpp"
#include "../wire/radiotap.hpp"
#include "load.hpp"
#include "mailbox.hpp"
#include "path.hpp"
#include "pieces.hpp"
#include "quarantine.hpp"

namespace ssicd {

/// Each datagram of an inlet starts with a label of this many bytes: the NIC's id in two, lowest first,
/// the way in which its packet came in one, and then whatever Python wants to read in a Heard. With way
/// 0 a good MPDU follows, and otherwise a recovered VC frame.
constexpr size_t kLabelBytes = 64;

struct Peer {
    std::vector<std::shared_ptr<Path>> paths;
    std::shared_ptr<const Policy> policy;
    bool reports_gaps;
    size_t mtu;  // which may be less than the tunnel's
};

/// All that the data plane needs to know. It is replaced as a whole.
struct Wiring {
    std::shared_ptr<const Dispatcher> dispatcher;
    std::shared_ptr<const Delivery> delivery;
    size_t mtu;
    std::vector<Peer> peers;  // by the index of their connection
    std::vector<std::shared_ptr<Nic>> nics;
    std::vector<std::shared_ptr<Link>> links;
    std::vector<int> inlets;
    std::vector<Bytes> addresses;           // the node's own MAC addresses
    std::shared_ptr<const Routes> relayed;  // if packets are passed between peers; see Dispatcher::relay
};

/// An Origin that outlasts its frame.
struct Sender {
    uint16_t nic;
    int link;  // its key
    Bytes address;
};

/// A fresh and authentic packet or poll has come over UDP from an address that is no path's.
struct NewCaller {
    uint32_t flow;
    Sender sender;
    std::optional<uint8_t> number;  // the caller's for its path, which a poll tells
};

/// A control frame, with the counts that stood when it came.
struct ControlEvent {
    Control control;
    double time;
    uint64_t delivered;                  // packets of its connection
    std::optional<uint32_t> path;        // the id of the one that it came on
    std::optional<Path::Counts> counts;  // of that path
    std::optional<Sender> sender;        // if it came through a socket
};

/// A packet that is too large for the tunnel or for its connection; only its start.
struct Oversize {
    Bytes packet;
    size_t mtu;
};

/// Why the thread has stopped, which it does if the TUN device breaks.
struct Failure {
    std::string what;
};

/// A frame from a monitor or an inlet: each damaged one, and a sample of the good ones.
struct Heard {
    uint16_t nic;
    std::optional<uint32_t> path;  // none if it is damaged
    bool is_packet;
    bool has_radiotap;  // or else a label
    double time;
    Bytes data;
};

class DataPlane {
  public:
    /// `drops` counts what belongs to no connection and no NIC.
    DataPlane(int tun, std::shared_ptr<Drops> drops);
    ~DataPlane() { stop(); }

    /// Returns once the thread uses nothing else, and starts it the first time. The caller then holds
    /// the last reference to the old wiring, which is returned.
    std::shared_ptr<const Wiring> rewire(std::shared_ptr<const Wiring> wiring);

    void stop();

    /// Has the thread look again at the frames in quarantine, as a session's Terms have changed.
    void release_held() { bell_.ring(); }

    /// When the thread last woke. It does so at least once a second.
    double last_round() const { return now_; }

    Mailbox<std::variant<ControlEvent, NewCaller, Oversize, Failure>> for_control;
    Mailbox<std::variant<Gap, Heard>> for_recovery;
    const std::shared_ptr<Mailbox<Order>> inbox = std::make_shared<Mailbox<Order>>();

  private:
    struct Outgoing {
        Link* link;
        std::vector<Departure> departures;
    };

    /// When a connection's Transport is to be polled.
    struct Agenda {
        double timer = -kNever;
        bool is_touched = false;  // and so at the end of this round
    };
    using Timer = std::pair<double, int>;

    void run();
    bool run_round();
    int wait(std::span<epoll_event> events) const;
    bool adopt_wiring();
    void carry_out_orders();

    void send_from_tun(size_t most);
    void offer(int connection, Packet packet);
    void report_oversize(Packet packet, size_t mtu);
    void touch(int connection);
    void serve_touched();
    void send_on(Path& path, Packet frame, Departure departure, bool is_compact);
    void flush_to_links();

    void receive_from(const Link& link, size_t most);
    void receive_frame_or_piece(Packet data, Origin origin);
    void receive_from_monitor(Nic& nic, Packet data);
    void receive_from_inlet(int fd);
    void receive_mpdu(Nic& nic, Packet mpdu, Fcs fcs, Packet data, bool has_radiotap);
    Path* receive_frame(Packet frame, const Origin& origin);
    void receive_held();
    void hand_on(int connection, Delivery::Outcome& outcome, Path* path, const Origin& origin);
    void credit_path(const Session& session, const Delivery::Outcome& outcome, Path& path);
    void report_control(Control control, int connection, const Path* path, const Origin& origin);
    void deliver(Packet packet);
    bool flush_to_tun();

    const int tun_;
    const std::shared_ptr<Drops> drops_;
    int epoll_;
    std::thread thread_;
    std::atomic<double> now_;

    // The hand-over of a new wiring.
    Bell bell_;
    std::mutex mutex_;
    std::condition_variable adopted_;
    std::shared_ptr<const Wiring> offered_;
    bool has_offer_ = false, stopping_ = false;

    // From here on, the thread's alone.
    std::shared_ptr<const Wiring> wiring_;
    std::unordered_map<int, const Link*> sockets_;  // by descriptor; null for an inlet
    std::vector<Agenda> agendas_;                   // by connection
    std::vector<int> touched_;
    std::priority_queue<Timer, std::vector<Timer>, std::greater<>> timers_;
    std::vector<Emission> emissions_;  // whose frames must last until flush_to_links()
    std::unordered_map<const Link*, Outgoing> outgoing_;
    std::vector<Outgoing*> waiting_;                              // those that have departures
    std::unique_ptr<DatagramReader> reader_{new DatagramReader};  // whose pages stay untouched
    double last_new_caller_ = kNever;
    Load load_{now_};
    Reassembler reassembler_;
    Quarantine quarantine_;
    SortedMpdu sorted_{};
    Bytes unpadded_;
    Delivery::Room room_;
    const Reorderer::Emit deliver_ = [this](Packet packet) { deliver(packet); };

    // The batch for the TUN device.
    Bytes buffer_ = Bytes(kBatch * kMaxPayload);
    size_t used_ = 0;
    std::vector<Packet> batch_;
};

}  // namespace ssicd
