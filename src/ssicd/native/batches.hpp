// Many packets for one call, and for one system call where Linux has such a thing. None of these
// blocks. They share buffers, so they are for one thread at a time; in Python, the GIL sees to that.
#pragma once

#include <vector>

#include "offload.hpp"

namespace ssicd {

constexpr size_t kBatch = 64;
constexpr size_t kMacBytes = 6;

/// Emits about kBatch IP packets at most, from a TUN device with virtio headers; a senseless one
/// comes empty. Returns an errno if the device is broken.
int read_tun(int fd, const std::function<void(Packet)>& emit);

/// Returns how many the device refused.
size_t write_tun(int fd, std::span<const Packet> packets);

struct Departure {
    Packet address;  // a packed socket address, if the socket needs one
    Packet prefix, frame;
    int error = 0;  // the errno that kept it from going
};

void send_frames(int fd, std::span<Departure> departures);

struct Arrival {
    Packet source, frame;
};

struct Received {
    std::span<const Arrival> arrivals;  // valid until the next call
    size_t others = 0;                  // Ethernet frames for another address
};

/// Up to kBatch. With `own_mac` they are Ethernet payloads, each from a MAC address; without,
/// datagrams, each from a packed socket address.
Received receive_frames(int fd, Packet own_mac);

}  // namespace ssicd
