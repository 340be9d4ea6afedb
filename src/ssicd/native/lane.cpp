#include "lane.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

namespace ssicd {
namespace {

constexpr uint64_t kKeepalives = 1ull << 63;

Packet bytes_of(const std::string& text) {
    return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}
std::string text_of(Packet bytes) { return {bytes.begin(), bytes.end()}; }

Packet key_of(const uint32_t& flow) { return {reinterpret_cast<const uint8_t*>(&flow), sizeof flow}; }
uint32_t flow_of(Packet frame) { return frame[0] | frame[1] << 8 | (frame[2] & 0xf) << 16; }

bool leads_from(const Lane::Path& path, int fd, Packet source) {
    if (path.fd != fd) return false;
    if (!path.prefix.empty()) return std::ranges::equal(bytes_of(path.prefix).first(kMacBytes), source);
    return !path.roams || std::ranges::equal(bytes_of(path.address), source);
}

}  // namespace

void Lane::reset(size_t mtu) {
    mtu_ = std::min(mtu, kMaxPayload);
    addresses_.clear(), flows_.clear(), held_.clear(), sockets_.clear(), peers_.clear();
}

void Lane::serve(uint32_t flow, std::shared_ptr<Session> session, const std::vector<Path>& paths) {
    if (!session->own || !session->peer || !session->window || paths.empty() || with_flow(flow))
        throw std::invalid_argument("need a new peer, with a whole session and a path");
    for (const Path& path : paths) {
        if (!path.prefix.empty() && path.prefix.size() < 2 * kMacBytes)
            throw std::invalid_argument("bad prefix");
        if (path.fd >= 0)
            sockets_[path.fd].own_mac = path.prefix.empty() ? "" : path.prefix.substr(kMacBytes, kMacBytes);
    }
    peers_.push_back({flow, std::move(session), paths});
    flows_.put(key_of(flow), &peers_.back());
}

void Lane::learn(Packet address, uint32_t flow) {
    if (address.size() > addresses_.kMaxKeyBytes || !with_flow(flow))
        throw std::invalid_argument("need an address, and a peer that is served");
    if (addresses_.size() == kMaxAddresses) addresses_.clear();
    addresses_.put(address, with_flow(flow));
}

void Lane::handle(std::span<const int> ready, double now, Leftovers& left) {
    ++round_;
    for (int fd : ready) {
        if (const auto link = sockets_.find(fd); link != sockets_.end())
            receive(fd, bytes_of(link->second.own_mac), now, left);
        else if (fd == tun_ && addresses_.size()) send(left);
        else left.ready.push_back(fd);
    }
}

std::vector<std::pair<uint32_t, std::vector<Lane::Counts>>> Lane::take_counts(bool of_all) {
    std::vector<std::pair<uint32_t, std::vector<Counts>>> taken;
    auto take = [&](Peer& peer) {
        if (!std::exchange(peer.active, false)) return;
        auto& counts = taken.emplace_back(peer.flow, 0).second;
        for (Path& path : peer.paths) counts.push_back(std::exchange(path.counts, {}));
    };
    if (of_all) std::ranges::for_each(peers_, take);
    for (Peer* peer : std::exchange(held_, {})) take(*peer);
    return taken;
}

Lane::Peer* Lane::with_flow(uint32_t flow) const { return flows_.find(key_of(flow)); }

Lane::Peer* Lane::behind(Packet packet, bool source) {
    const int version = packet.empty() ? 0 : packet[0] >> 4;
    const size_t size = version == 4 ? 4 : 16, end = version == 4 ? 20 : 40;  // the addresses end the header
    if ((version != 4 && version != 6) || packet.size() < end) return nullptr;
    return addresses_.find(packet.subspan(end - (1 + source) * size, size));
}

void Lane::send(Leftovers& left) {
    const int error = read_tun(tun_, [&](Packet packet) {
        Peer* const peer = left.packets.empty() && packet.size() <= mtu_ ? behind(packet, false) : nullptr;
        if (!peer) return left.packets.push_back(text_of(packet));
        Session& session = *peer->session;
        session.own->seal(0, ++session.sequence, packet, room());
        keep(packet.size() + kOverhead);
        peer->active = true;
        for (Path& path : peer->paths) {
            Counts& counts = path.counts;
            ++counts.offered;
            if (path.fd < 0 || (path.prefix.empty() && path.address.empty())) {
                ++counts.failures[0];
                continue;
            }
            Socket& socket = sockets_[path.fd];
            socket.departures.push_back({bytes_of(path.address), bytes_of(path.prefix), batch_.back()});
            socket.counts.push_back(&counts);
        }
        if (batch_.size() == kBatch) flush();
    });
    flush();
    if (error) left.ready.push_back(tun_);
}

void Lane::flush() {
    for (auto& [fd, socket] : sockets_) {
        send_frames(fd, socket.departures);
        for (size_t i = 0; i < socket.departures.size(); ++i)
            if (const int error = socket.departures[i].error) ++socket.counts[i]->failures[error];
        socket.departures.clear(), socket.counts.clear();
    }
    batch_.clear(), used_ = 0;
}

void Lane::receive(int fd, Packet own_mac, double now, Leftovers& left) {
    const Received received = receive_frames(fd, own_mac);
    Unread unread{fd, {}, received.others};
    for (const Arrival& arrival : received.arrivals) {
        const Packet frame = arrival.frame;
        Peer* const peer = frame.size() < kOverhead ? nullptr : with_flow(flow_of(frame));
        if (peer && peer->held_in != round_) {
            if (accept(*peer, fd, arrival, now)) continue;
            peer->held_in = round_, held_.push_back(peer);
        }
        unread.arrivals.emplace_back(text_of(arrival.source), text_of(frame));
    }
    left.tun_refused += write_tun(tun_, batch_);
    batch_.clear(), used_ = 0;
    if (!unread.arrivals.empty() || unread.others) left.links.push_back(std::move(unread));
}

bool Lane::accept(Peer& peer, int fd, const Arrival& arrival, double now) {
    const Packet frame = arrival.frame;
    const Stamp stamp(frame);
    if (stamp.kind != 0 || stamp.sequence >= kKeepalives) return false;
    Session& session = *peer.session;
    const auto path = std::ranges::find_if(
        peer.paths, [&](const Path& one) { return leads_from(one, fd, arrival.source); });
    if (path == peer.paths.end() || !session.peer->is_of(stamp.run)) return false;

    const Window::Verdict verdict = session.window->judge(stamp.sequence);
    const bool fresh = verdict == Window::Verdict::kFresh && session.peer->open(frame, stamp, room()) &&
                       behind({room(), stamp.length}, true) == &peer;
    if (!fresh && verdict != Window::Verdict::kDuplicate) return false;
    Counts& counts = path->counts;
    ++counts.whole, peer.active = true;
    if (fresh) {
        session.window->mark(stamp.sequence);
        keep(stamp.length);
        ++counts.fresh, counts.last_heard = now;
    }
    return true;
}

}  // namespace ssicd
