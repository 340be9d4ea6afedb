// The NICs, their sockets, and the paths of a connection across them. Python makes these objects and
// shares them with the data plane's thread.
#pragma once

#include <memory>
#include <mutex>

#include "batches.hpp"
#include "session.hpp"

namespace ssicd {

struct Nic : std::enable_shared_from_this<Nic> {
    explicit Nic(uint16_t id) : id(id) {}

    const uint16_t id;
    Counter sent, received;  // VC frames; the second only those that came whole
    Counter good, damaged;   // MPDUs, in monitor mode
    Drops drops;
};

/// One socket of a NIC. Python owns the descriptor, and closes it only when the data plane has let go.
struct Link : std::enable_shared_from_this<Link> {
    enum Kind { kEthernet, kUdp, kMonitor };

    /// `mac` is the NIC's own address, and `port` its UDP port; each is unused by the other kinds.
    Link(Kind kind, int fd, std::shared_ptr<Nic> nic, Packet mac, uint16_t port);

    /// Sends them all, and counts what becomes of each.
    void send(std::span<Departure> departures) const;

    const Kind kind;
    const int fd;
    const std::shared_ptr<Nic> nic;
    const Bytes mac;
    const uint16_t port;
    std::atomic<unsigned> mpdus_sent = 0;  // which numbers the next one, on a monitor
};

/// How a monitor injects a frame.
struct Injection {
    Bytes radiotap;
    bool qos = false;
};

/// The way to one peer over one NIC. Any thread may call it.
class Path {
  public:
    /// With `port` 0, `address` is the peer's MAC address. Otherwise it is a packed socket address, or
    /// empty if it is to be learnt.
    Path(uint32_t id, std::shared_ptr<Nic> nic, uint16_t port, Packet address);

    /// Whether frames that come to this NIC and port from this address belong to the path.
    bool leads_from(const Nic& at, uint16_t at_port, Packet source) const {
        return &at == nic.get() && at_port == port && (port || same(source, address_));
    }

    /// Null while its NIC has no socket.
    void attach(std::shared_ptr<Link> link);
    void set_injection(Injection packets, Injection control_frames);

    /// Addresses a frame, and returns the link to send it on; or counts it as dropped and returns null.
    std::shared_ptr<Link> prepare(Packet frame, double now, Departure& departure);

    /// A fresh and authentic frame has come on it. Nothing less may move a learnt address.
    void note_authentic(Packet source, double now);

    /// Counts a packet as whole or damaged, once however many receivers hear it.
    void note_copy(uint32_t vcs, bool whole);

    /// Whether to tell Python how this frame was received: a sample of them, with all copies of each.
    bool is_sampled(const Stamp& stamp, double now);

    struct State {
        Bytes address;
        uint64_t whole = 0, damaged = 0;  // packets of which such a copy came
        uint64_t detected = 0;            // and of which either came
        double last_heard = kNever;
    };
    State state() const;

    /// When the first and the last packet since the previous call were sent, if any was.
    std::optional<std::pair<double, double>> take_sending_times();

    const uint32_t id;
    const std::shared_ptr<Nic> nic;
    const uint16_t port;
    std::atomic<double> sampling_interval = 0;  // in seconds

  private:
    static constexpr size_t kRemembered = 512;  // packets whose copies are told from new ones

    struct Copies {
        uint32_t vcs = ~0u;
        bool whole = false, damaged = false;
    };
    struct Sample {
        double time = kNever;
        uint64_t sequence = 0;
    };

    const Bytes address_;  // as configured
    mutable std::mutex mutex_;
    State state_;
    std::shared_ptr<Link> link_;
    std::array<Injection, 2> injections_;  // for control frames, and for packets
    std::array<Sample, 2> samples_;        // the same
    std::array<Copies, kRemembered> copies_;
    std::optional<std::pair<double, double>> sending_times_;
};

}  // namespace ssicd
