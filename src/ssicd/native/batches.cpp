// Bindings that move many packets for one call from Python, and for one system call where Linux has
// such a thing. None of them blocks, so they keep the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/stl/pair.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <utility>
#include <vector>

#include "offload.hpp"

namespace nb = nanobind;

namespace ssicd {
namespace {

constexpr size_t kBatch = 64;
constexpr size_t kMaxFrame = 9216;
constexpr size_t kAddress = 6, kEthernetHeader = 14;

std::vector<Packet> views(const nb::list& list) {
    std::vector<Packet> packets;
    packets.reserve(list.size());
    for (nb::handle item : list) {
        if (!PyBytes_Check(item.ptr())) throw nb::type_error("need a list of bytes");
        packets.emplace_back(reinterpret_cast<const uint8_t*>(PyBytes_AS_STRING(item.ptr())),
                             PyBytes_GET_SIZE(item.ptr()));
    }
    return packets;
}

nb::list read_tun(int fd) {
    static uint8_t buffer[kMaxOffloaded];
    nb::list packets;
    while (packets.size() < kBatch) {
        const ssize_t size = read(fd, buffer, sizeof buffer);
        if (size < 0 && errno != EAGAIN && packets.size() == 0) {
            PyErr_SetFromErrno(PyExc_OSError);
            throw nb::python_error();
        }
        if (size <= 0) break;
        auto keep = [&](Packet packet) { packets.append(nb::bytes(packet.data(), packet.size())); };
        if (!segment({buffer, size_t(size)}, keep)) keep({});
    }
    return packets;
}

size_t write_tun(int fd, const nb::list& list) {
    static uint8_t buffer[kMaxOffloaded];
    const std::vector<Packet> packets = views(list);
    size_t refused = 0;
    for (std::span<const Packet> rest = packets; !rest.empty();) {
        const auto [taken, size] = coalesce(rest, buffer);
        if (write(fd, buffer, size) < 0) refused += taken;
        rest = rest.subspan(taken);
    }
    return refused;
}

std::pair<size_t, int> send_frames(int fd, const nb::bytes& address, const nb::bytes& prefix,
                                   const nb::list& list) {
    const std::vector<Packet> frames = views(list);
    size_t sent = 0;
    int error = 0;
    for (size_t next = 0; next < frames.size();) {
        mmsghdr messages[kBatch];
        iovec parts[kBatch][2];
        const size_t count = std::min(kBatch, frames.size() - next);
        for (size_t i = 0; i < count; ++i) {
            parts[i][0] = {const_cast<void*>(prefix.data()), prefix.size()};
            parts[i][1] = {const_cast<uint8_t*>(frames[next + i].data()), frames[next + i].size()};
            messages[i] = {};
            messages[i].msg_hdr.msg_iov = parts[i], messages[i].msg_hdr.msg_iovlen = 2;
            if (address.size()) messages[i].msg_hdr.msg_name = const_cast<void*>(address.data());
            messages[i].msg_hdr.msg_namelen = address.size();
        }
        const int done = sendmmsg(fd, messages, count, MSG_DONTWAIT);
        if (done > 0) sent += done, next += done;
        else if ((error = errno) == EMSGSIZE) ++next;  // the others may fit
        else break;
    }
    return {sent, error};
}

/// Calls keep(sender's socket address, data) for each message that waits, up to kBatch.
template <class F> void receive(int fd, F keep) {
    static struct Room {
        uint8_t data[kBatch][kMaxFrame];
        sockaddr_storage addresses[kBatch];
        iovec parts[kBatch];
        mmsghdr messages[kBatch]{};

        Room() {
            for (size_t i = 0; i < kBatch; ++i) {
                parts[i] = {data[i], kMaxFrame};
                msghdr& header = messages[i].msg_hdr;
                header.msg_iov = parts + i, header.msg_iovlen = 1;
                header.msg_name = addresses + i, header.msg_namelen = sizeof addresses[i];
            }
        }
    } room;
    const int count = recvmmsg(fd, room.messages, kBatch, MSG_DONTWAIT, nullptr);
    for (int i = 0; i < count; ++i) {
        socklen_t& length = room.messages[i].msg_hdr.msg_namelen;
        keep(Packet(reinterpret_cast<uint8_t*>(room.addresses + i),
                    std::exchange(length, sizeof room.addresses[i])),
             Packet(room.data[i], room.messages[i].msg_len));
    }
}

nb::tuple pair_of(Packet source, Packet data) {
    return nb::make_tuple(nb::bytes(source.data(), source.size()), nb::bytes(data.data(), data.size()));
}

nb::list receive_datagrams(int fd) {
    nb::list arrivals;
    receive(fd, [&](Packet source, Packet data) { arrivals.append(pair_of(source, data)); });
    return arrivals;
}

std::pair<nb::list, size_t> receive_ethernet(int fd, const nb::bytes& own) {
    if (own.size() != kAddress) throw nb::value_error("need a MAC address");
    nb::list arrivals;
    size_t others = 0;
    receive(fd, [&](Packet, Packet frame) {
        if (frame.size() < kEthernetHeader || std::memcmp(frame.data(), own.data(), kAddress)) ++others;
        else arrivals.append(pair_of(frame.subspan(kAddress, kAddress), frame.subspan(kEthernetHeader)));
    });
    return {arrivals, others};
}

}  // namespace

void bind_batches(nb::module_& m) {
    m.def("read_tun", read_tun);
    m.def("write_tun", write_tun);
    m.def("send_frames", send_frames);
    m.def("receive_datagrams", receive_datagrams);
    m.def("receive_ethernet", receive_ethernet);
}

}  // namespace ssicd
