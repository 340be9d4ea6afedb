#include "batches.hpp"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <utility>

namespace ssicd {

int read_tun(int fd, const std::function<void(Packet)>& emit) {
    uint8_t buffer[kMaxOffloaded];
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
    uint8_t buffer[kMaxOffloaded];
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
            if (one.address.size) messages[i].msg_hdr.msg_name = part(one.address).iov_base;
            messages[i].msg_hdr.msg_namelen = one.address.size;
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

DatagramReader::DatagramReader() {
    for (size_t i = 0; i < kBatch; ++i) {
        parts_[i] = {data_[i], kMaxBytes};
        msghdr& header = messages_[i].msg_hdr;
        header.msg_iov = parts_ + i, header.msg_iovlen = 1;
        header.msg_name = addresses_ + i, header.msg_namelen = sizeof addresses_[i];
    }
}

std::span<const Datagram> DatagramReader::read(int fd) {
    const size_t count = std::max(recvmmsg(fd, messages_, kBatch, MSG_DONTWAIT, nullptr), 0);
    for (size_t i = 0; i < count; ++i) {
        const size_t length = std::exchange(messages_[i].msg_hdr.msg_namelen, sizeof addresses_[i]);
        datagrams_[i] = {{reinterpret_cast<uint8_t*>(addresses_ + i), length},
                         {data_[i], messages_[i].msg_len}};
    }
    return {datagrams_, count};
}

}  // namespace ssicd
