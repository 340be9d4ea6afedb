#include "batches.hpp"

#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <utility>

namespace ssicd {
namespace {

constexpr size_t kMaxFrame = 9216;
constexpr size_t kEthernetHeader = 14;

struct Room {
    uint8_t data[kBatch][kMaxFrame];
    sockaddr_storage addresses[kBatch];
    iovec parts[kBatch];
    mmsghdr messages[kBatch]{};
    Arrival arrivals[kBatch];

    Room() {
        for (size_t i = 0; i < kBatch; ++i) {
            parts[i] = {data[i], kMaxFrame};
            msghdr& header = messages[i].msg_hdr;
            header.msg_iov = parts + i, header.msg_iovlen = 1;
            header.msg_name = addresses + i, header.msg_namelen = sizeof addresses[i];
        }
    }
};

}  // namespace

int read_tun(int fd, const std::function<void(Packet)>& emit) {
    static uint8_t buffer[kMaxOffloaded];
    size_t count = 0;
    auto counted = [&](Packet packet) { ++count, emit(packet); };
    while (count < kBatch) {
        const ssize_t size = read(fd, buffer, sizeof buffer);
        if (size <= 0) return size < 0 && errno != EAGAIN && count == 0 ? errno : 0;
        if (!segment({buffer, size_t(size)}, std::ref(counted))) counted({});
    }
    return 0;
}

size_t write_tun(int fd, std::span<const Packet> packets) {
    static uint8_t buffer[kMaxOffloaded];
    size_t refused = 0;
    while (!packets.empty()) {
        const auto [taken, size] = coalesce(packets, buffer);
        if (write(fd, buffer, size) < 0) refused += taken;
        packets = packets.subspan(taken);
    }
    return refused;
}

void send_frames(int fd, std::span<Departure> departures) {
    auto part = [](Packet bytes) { return iovec{const_cast<uint8_t*>(bytes.data()), bytes.size()}; };
    while (!departures.empty()) {
        mmsghdr messages[kBatch];
        iovec parts[kBatch][2];
        const size_t count = std::min(kBatch, departures.size());
        for (size_t i = 0; i < count; ++i) {
            const Departure& one = departures[i];
            parts[i][0] = part(one.prefix), parts[i][1] = part(one.frame);
            messages[i] = {};
            messages[i].msg_hdr.msg_iov = parts[i], messages[i].msg_hdr.msg_iovlen = 2;
            if (!one.address.empty()) messages[i].msg_hdr.msg_name = part(one.address).iov_base;
            messages[i].msg_hdr.msg_namelen = one.address.size();
        }
        int done = sendmmsg(fd, messages, count, MSG_DONTWAIT);
        if (done <= 0) {  // a failure of one frame or one peer must not take the others with it
            const bool of_socket = errno == EAGAIN || errno == ENETDOWN || errno == ENXIO || errno == ENODEV;
            for (Departure& one : departures.first(done = of_socket ? departures.size() : 1))
                one.error = errno;
        }
        departures = departures.subspan(done);
    }
}

Received receive_frames(int fd, Packet own_mac) {
    static Room room;
    size_t kept = 0, others = 0;
    for (int i = 0, count = recvmmsg(fd, room.messages, kBatch, MSG_DONTWAIT, nullptr); i < count; ++i) {
        const Packet data(room.data[i], room.messages[i].msg_len);
        const size_t length = std::exchange(room.messages[i].msg_hdr.msg_namelen, sizeof room.addresses[i]);
        if (own_mac.empty())
            room.arrivals[kept++] = {{reinterpret_cast<uint8_t*>(room.addresses + i), length}, data};
        else if (data.size() >= kEthernetHeader && std::ranges::equal(data.first(kMacBytes), own_mac))
            room.arrivals[kept++] = {data.subspan(kMacBytes, kMacBytes), data.subspan(kEthernetHeader)};
        else ++others;
    }
    return {{room.arrivals, kept}, others};
}

}  // namespace ssicd
