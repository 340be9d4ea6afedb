#include "batches.hpp"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <utility>

namespace ssicd {
namespace {

/// How many of the first departures can be the segments of one message: all alike, but for a shorter last.
/// A probe goes alone, since a narrow hop that is reached before the message is cut up drops all of it.
size_t count_segments(std::span<const Departure> departures) {
    const Departure& first = departures[0];
    if (!first.ends.size || first.is_probe) return 1;
    const size_t size = first.size(), most = std::min(departures.size(), kMaxSegmentedBytes / size);
    size_t count = 1;
    while (count < most && departures[count - 1].size() == size && departures[count].size() <= size &&
           departures[count].traffic_class == first.traffic_class && same(departures[count].ends, first.ends))
        ++count;
    return count;
}

/// Adds bytes to a message, whose msg_iov has room for them.
void add_part(msghdr& message, Packet bytes) {
    iovec* const end = message.msg_iov + message.msg_iovlen;
    if (message.msg_iovlen && static_cast<uint8_t*>(end[-1].iov_base) + end[-1].iov_len == bytes.data())
        end[-1].iov_len += bytes.size();
    else if (!bytes.empty()) *end = {const_cast<uint8_t*>(bytes.data()), bytes.size()}, ++message.msg_iovlen;
}

}  // namespace

int read_tun(int fd, size_t most, const std::function<void(Packet)>& emit) {
    uint8_t buffer[kMaxOffloaded];
    for (size_t count = 0; count < most;) {
        auto counted = [&](Packet packet) { ++count, emit(packet); };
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

void send_frames(int fd, std::span<Departure> departures, bool& may_segment) {
    for (size_t singly = 0; !departures.empty();) {  // so many at the front must each go alone
        mmsghdr messages[kBatch];
        Envelope envelopes[kBatch];
        iovec parts[2 * kBatch];
        size_t ends[kBatch], count = 0;  // where each message's departures end
        const auto batch = departures.first(std::min(kBatch, departures.size()));
        for (size_t used = 0; used < batch.size(); used = ends[count++]) {
            const size_t taken = may_segment && used >= singly ? count_segments(batch.subspan(used)) : 1;
            msghdr& message = (messages[count] = {}).msg_hdr;
            message.msg_iov = parts + 2 * used;
            for (const Departure& one : batch.subspan(used, taken))
                add_part(message, one.prefix), add_part(message, one.frame);
            if (const Departure& first = batch[used]; first.ends.size)
                envelopes[count].address(message, first.ends, first.traffic_class,
                                         taken > 1 ? first.size() : 0);
            ends[count] = used + taken;
        }
        const int sent = sendmmsg(fd, messages, count, MSG_DONTWAIT), error = errno;
        size_t done = ends[std::max(sent, 1) - 1];
        if (sent <= 0 && done > 1 && (error == EINVAL || error == EMSGSIZE || error == EIO)) {
            singly = done;                // segments cannot be fragmented,
            may_segment &= error != EIO;  // and need a NIC that computes checksums
            continue;
        }
        if (sent <= 0) {  // a failure of one frame or one peer must not take the others with it
            if (error == EAGAIN || error == ENETDOWN || error == ENXIO || error == ENODEV)
                done = departures.size();
            for (Departure& one : departures.first(done)) one.error = error;
        }
        departures = departures.subspan(done), singly -= std::min(singly, done);
    }
}

DatagramReader::DatagramReader() {
    for (size_t i = 0; i < kBatch; ++i) {
        parts_[i] = {data_[i], kMaxBytes};
        msghdr& message = messages_[i].msg_hdr;
        message.msg_iov = parts_ + i, message.msg_iovlen = 1;
        envelopes_[i].prepare_to_receive(message);
    }
}

std::span<const Datagram> DatagramReader::read(int fd, size_t most) {
    if (were_joined_) most = std::min(most, kJoinedBatch);
    const int count = recvmmsg(fd, messages_, most, MSG_DONTWAIT, nullptr);
    datagrams_.clear();
    for (int i = 0; i < count; ++i) {
        const auto& label = labels_[i] = envelopes_[i].read(messages_[i].msg_hdr);
        envelopes_[i].prepare_to_receive(messages_[i].msg_hdr);
        Packet rest(data_[i], messages_[i].msg_len);
        do {
            const size_t size = label.segment ? std::min(label.segment, rest.size()) : rest.size();
            datagrams_.push_back({label.ends, label.traffic_class, rest.first(size)});
            rest = rest.subspan(size);
        } while (!rest.empty());
    }
    were_joined_ = count > 0 && datagrams_.size() >= count * (kBatch / kJoinedBatch);
    return datagrams_;
}

}  // namespace ssicd
