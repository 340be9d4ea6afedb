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

bool leads_from(const Lane::Path& path, int fd, Packet source) {
    if (path.fd != fd) return false;
    if (!path.prefix.empty()) return std::ranges::equal(bytes_of(path.prefix).first(kMacBytes), source);
    return !path.roams || std::ranges::equal(bytes_of(path.address), source);
}

}  // namespace

void Lane::reset(size_t mtu) {
    mtu_ = std::min(mtu, kMaxPayload);
    addresses_.clear(), active_.clear(), own_macs_.clear(), peers_.clear();
}

void Lane::serve(uint32_t flow, std::shared_ptr<Session> session, const std::vector<Path>& paths) {
    if (!session->own || !session->peer || !session->window || paths.empty() || peers_.contains(flow))
        throw std::invalid_argument("need a new peer, with a whole session and a path");
    for (const Path& path : paths) {
        if (!path.prefix.empty() && path.prefix.size() < 2 * kMacBytes)
            throw std::invalid_argument("bad prefix");
        if (path.fd >= 0)
            own_macs_[path.fd] = path.prefix.empty() ? "" : path.prefix.substr(kMacBytes, kMacBytes);
    }
    peers_[flow] = {flow, std::move(session), paths, {}};
}

void Lane::learn(Packet address, uint32_t flow) {
    if (addresses_.size() == kMaxAddresses) addresses_.clear();
    addresses_[text_of(address)] = &peers_.at(flow);
}

void Lane::handle(std::span<const int> ready, double now, Leftovers& left) {
    for (int fd : ready) {
        const bool behind_python = !left.packets.empty() || left.link >= 0;
        if (const auto link = own_macs_.find(fd); link != own_macs_.end() && !behind_python)
            receive(fd, bytes_of(link->second), now, left);
        else if (fd == tun_ && !behind_python && !addresses_.empty()) send(left);
        else left.ready.push_back(fd);
    }
}

std::vector<std::pair<uint32_t, std::vector<Lane::Counts>>> Lane::take_counts() {
    std::vector<std::pair<uint32_t, std::vector<Counts>>> taken;
    for (Peer* peer : std::exchange(active_, {}))
        taken.emplace_back(peer->flow, std::exchange(peer->counts, {}));
    return taken;
}

Lane::Peer* Lane::behind(Packet packet, bool source) {
    const int version = packet.empty() ? 0 : packet[0] >> 4;
    const size_t size = version == 4 ? 4 : 16, end = version == 4 ? 20 : 40;  // the addresses end the header
    if ((version != 4 && version != 6) || packet.size() < end) return nullptr;
    const auto found = addresses_.find(text_of(packet.subspan(end - (1 + source) * size, size)));
    return found == addresses_.end() ? nullptr : found->second;
}

Lane::Counts& Lane::counts_of(Peer& peer, size_t path) {
    if (peer.counts.empty()) peer.counts.resize(peer.paths.size()), active_.push_back(&peer);
    return peer.counts[path];
}

void Lane::send(Leftovers& left) {
    const int error = read_tun(tun_, [&](Packet packet) {
        Peer* const peer = left.packets.empty() && packet.size() <= mtu_ ? behind(packet, false) : nullptr;
        if (!peer) return left.packets.push_back(text_of(packet));
        if (peer != batch_for_ || batch_.size() == kBatch) flush();
        batch_for_ = peer;
        Session& session = *peer->session;
        session.own->seal(0, ++session.sequence, packet, room());
        keep(packet.size() + kOverhead);
    });
    flush();
    if (error) left.ready.push_back(tun_);
}

void Lane::flush() {
    for (size_t index = 0; !batch_.empty() && index < batch_for_->paths.size(); ++index) {
        const Path& path = batch_for_->paths[index];
        const auto [sent, error] =
            path.fd < 0 || (path.prefix.empty() && path.address.empty())
                ? std::pair<size_t, int>()
                : send_frames(path.fd, bytes_of(path.address), bytes_of(path.prefix), batch_);
        Counts& counts = counts_of(*batch_for_, index);
        counts.offered += batch_.size(), counts.sent += sent;
        if (sent < batch_.size()) counts.failures[error] += batch_.size() - sent;
    }
    batch_.clear(), used_ = 0;
}

void Lane::receive(int fd, Packet own_mac, double now, Leftovers& left) {
    auto [arrivals, others] = receive_frames(fd, own_mac);
    while (!arrivals.empty() && accept(fd, arrivals.front(), now)) arrivals = arrivals.subspan(1);
    left.tun_refused += write_tun(tun_, batch_);
    batch_.clear(), used_ = 0;
    if (!arrivals.empty() || others) left.link = fd, left.received = {arrivals, others};
}

bool Lane::accept(int fd, const Arrival& arrival, double now) {
    const Packet frame = arrival.frame;
    if (frame.size() < kOverhead) return false;
    const auto found = peers_.find(frame[0] | frame[1] << 8 | (frame[2] & 0xf) << 16);
    const Stamp stamp(frame);
    if (found == peers_.end() || stamp.kind != 0 || stamp.sequence >= kKeepalives) return false;
    Peer& peer = found->second;
    Session& session = *peer.session;
    const auto path = std::ranges::find_if(
        peer.paths, [&](const Path& one) { return leads_from(one, fd, arrival.source); });
    if (path == peer.paths.end() || !session.peer->is_of(stamp.run)) return false;

    const Window::Verdict verdict = session.window->judge(stamp.sequence);
    const bool fresh = verdict == Window::Verdict::kFresh && session.peer->open(frame, stamp, room()) &&
                       behind({room(), stamp.length}, true) == &peer;
    if (!fresh && verdict != Window::Verdict::kDuplicate) return false;
    Counts& counts = counts_of(peer, path - peer.paths.begin());
    ++counts.whole;
    if (fresh) {
        session.window->mark(stamp.sequence);
        keep(stamp.length);
        ++counts.fresh, counts.last_heard = now;
    }
    return true;
}

}  // namespace ssicd
