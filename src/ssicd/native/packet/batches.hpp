// Many packets for one call, and for one system call where Linux has such a thing. None of these blocks.
#pragma once

#include <sys/socket.h>

#include <array>

#include "offload.hpp"

namespace ssicd {

constexpr size_t kBatch = 64;

/// Emits about kBatch IP packets at most, from a TUN device with virtio headers; a senseless one
/// comes empty. Returns an errno if the device is broken.
int read_tun(int fd, const std::function<void(Packet)>& emit);

/// Returns how many the device refused.
size_t write_tun(int fd, std::span<const Packet> packets);

/// A few bytes, held in place.
struct ShortBytes {
    static constexpr size_t kCapacity = 64;

    operator Packet() const { return {bytes.data(), size}; }
    uint8_t* end() { return &bytes[size]; }
    void append(Packet more) { std::ranges::copy(more, end()), size += more.size(); }

    std::array<uint8_t, kCapacity> bytes;
    size_t size = 0;
};

struct Departure {
    ShortBytes address;  // a packed socket address, if the socket needs one
    ShortBytes prefix;   // the link's own header
    Packet frame;
    int error = 0;  // the errno that kept it from going
};

void send_frames(int fd, std::span<Departure> departures);

struct Datagram {
    Packet source;  // a packed socket address
    Packet data;
};

/// Room for a batch of datagrams. Longer ones than kMaxBytes are cut there.
class DatagramReader {
  public:
    static constexpr size_t kMaxBytes = 12 << 10;  // above the longest MPDU of 802.11, with its headers

    DatagramReader();
    DatagramReader(const DatagramReader&) = delete;

    /// They are valid until the next call.
    std::span<const Datagram> read(int fd);

  private:
    uint8_t data_[kBatch][kMaxBytes];
    sockaddr_storage addresses_[kBatch];
    iovec parts_[kBatch];
    mmsghdr messages_[kBatch]{};
    Datagram datagrams_[kBatch];
};

}  // namespace ssicd
