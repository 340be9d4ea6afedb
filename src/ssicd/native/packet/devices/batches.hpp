// Many packets for one call, and for one system call where Linux has such a thing. None of these blocks.
#pragma once

#include <sys/socket.h>

#include <array>
#include <vector>

#include "../counters.hpp"
#include "offload.hpp"
#include "udp.hpp"

namespace ssicd {

constexpr size_t kBatch = 64;

/// Emits about so many IP packets at `most`, from a TUN device with virtio headers; a senseless one
/// comes empty. Returns an errno if the device is broken.
int read_tun(int fd, size_t most, const std::function<void(Packet)>& emit);

/// Returns how many the device refused.
size_t write_tun(int fd, std::span<const Packet> packets);

/// A few bytes, held in place.
struct ShortBytes {
    static constexpr size_t kCapacity = 64;

    operator Packet() const { return {bytes.data(), size}; }
    uint8_t* end() { return &bytes[size]; }
    void append(Packet more) { put(end(), more), size += more.size(); }

    std::array<uint8_t, kCapacity> bytes;
    size_t size = 0;
};

struct Departure {
    size_t size() const { return prefix.size + frame.size(); }

    ShortBytes ends;    // on a UDP path
    ShortBytes prefix;  // the link's own header, if any, and that of a piece or a compact frame
    Packet frame;
    uint8_t traffic_class = 0;
    bool is_probe = false;
    Counter* sent_bytes = nullptr;  // of its path
    int error = 0;                  // the errno that kept it from going
};

/// While `may_segment`, like datagrams go as one message. It is cleared if the NIC cannot take such.
void send_frames(int fd, std::span<Departure> departures, bool& may_segment);

struct Datagram {
    Packet ends;  // of UDP only
    uint8_t traffic_class;
    Packet data;
};

/// Room for a batch of messages, each of which may be several datagrams.
class DatagramReader {
  public:
    DatagramReader();
    DatagramReader(const DatagramReader&) = delete;

    /// Takes at most so many messages. Their datagrams are valid until the next call.
    std::span<const Datagram> read(int fd, size_t most);

  private:
    static constexpr size_t kMaxBytes = (64 << 10) + 64;  // no power of two, or all would share cache sets
    static constexpr size_t kJoinedBatch = 4;  // messages of many datagrams, so that they stay in the cache

    uint8_t data_[kBatch][kMaxBytes];
    Envelope envelopes_[kBatch];
    Envelope::Label labels_[kBatch];
    iovec parts_[kBatch];
    mmsghdr messages_[kBatch]{};
    std::vector<Datagram> datagrams_;
    bool were_joined_ = false;
};

}  // namespace ssicd
