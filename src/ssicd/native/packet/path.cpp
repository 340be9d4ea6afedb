#include "path.hpp"

#include <cerrno>
#include <stdexcept>
#include <utility>

#include "mac.hpp"

namespace ssicd {
namespace {

Drop reason_for(int error) {
    switch (error) {
        case EAGAIN:
        case ENOBUFS:
            return Drop::queue_full;
        case ENETDOWN:
        case ENXIO:
        case ENODEV:
            return Drop::link_down;
        case ENETUNREACH:
        case EHOSTUNREACH:
            return Drop::unreachable;
        case EMSGSIZE:
            return Drop::too_big;
        default:
            return Drop::send_error;
    }
}

}  // namespace

Link::Link(Kind kind, int fd, std::shared_ptr<Nic> nic, Packet mac, uint16_t port)
    : kind(kind), fd(fd), nic(std::move(nic)), mac(copy_of(mac)), port(port) {
    if (kind == kUdp ? port == 0 : port != 0 || mac.size() != kMacBytes)
        throw std::invalid_argument("need a port for UDP, and else a MAC address");
}

void Link::send(std::span<Departure> departures) const {
    send_frames(fd, departures);
    size_t failed = 0;
    for (const Departure& one : departures)
        if (one.error) ++failed, nic->drops.add(reason_for(one.error));
    nic->sent.add(departures.size() - failed);
}

Path::Path(uint32_t id, std::shared_ptr<Nic> nic, uint16_t port, Packet address)
    : id(id), nic(std::move(nic)), port(port), address_(copy_of(address)), state_{address_} {
    if (port ? address.size() > ShortBytes::kCapacity : address.size() != kMacBytes)
        throw std::invalid_argument("the address has the wrong length");
}

void Path::attach(std::shared_ptr<Link> link) {
    if (link && link->port != port) throw std::invalid_argument("the link is of another kind");
    const std::lock_guard lock(mutex_);
    link_.swap(link);
}

void Path::set_injection(Injection packets, Injection control_frames) {
    if (std::max(packets.radiotap.size(), control_frames.radiotap.size()) + kMaxDataHeader >
        ShortBytes::kCapacity)
        throw std::invalid_argument("the radiotap header is too long");
    const std::lock_guard lock(mutex_);
    injections_ = {std::move(control_frames), std::move(packets)};
}

std::shared_ptr<Link> Path::prepare(Packet frame, double now, Departure& departure) {
    const std::lock_guard lock(mutex_);
    if (!link_ || state_.address.empty()) {
        nic->drops.add(link_ ? Drop::peer_unknown : Drop::link_down);
        return nullptr;
    }
    departure.frame = frame;
    ShortBytes& prefix = departure.prefix;
    if (link_->kind == Link::kUdp) {
        departure.address.append(state_.address);
    } else if (link_->kind == Link::kEthernet) {
        constexpr uint8_t kType[] = {kEthertype >> 8, kEthertype & 0xff};
        prefix.append(address_), prefix.append(link_->mac), prefix.append(kType);
    } else {
        const bool is_packet = Stamp(frame).is_packet();
        const Injection& injection = injections_[is_packet];
        prefix.append(injection.radiotap);
        prefix.size += write_data_header(address_, link_->mac, kEthertype, link_->mpdus_sent++, injection.qos,
                                         false, prefix.end());
        if (is_packet) sending_times_ = {sending_times_ ? sending_times_->first : now, now};
    }
    return link_;
}

void Path::note_authentic(Packet source, double now) {
    const std::lock_guard lock(mutex_);
    state_.last_heard = now;
    if (address_.empty() && source.size() <= ShortBytes::kCapacity)
        state_.address.assign(source.begin(), source.end());
}

void Path::note_copy(uint32_t vcs, bool whole) {
    const std::lock_guard lock(mutex_);
    Copies& copies = copies_[vcs % kRemembered];
    if (copies.vcs != vcs) copies = {vcs}, ++state_.detected;
    if (!std::exchange(whole ? copies.whole : copies.damaged, true))
        ++(whole ? state_.whole : state_.damaged);
}

bool Path::is_sampled(const Stamp& stamp, double now) {
    const std::lock_guard lock(mutex_);
    Sample& last = samples_[stamp.is_packet()];
    if (now - last.time >= sampling_interval) last = {now, stamp.sequence};
    return last.sequence == stamp.sequence;
}

Path::State Path::state() const {
    const std::lock_guard lock(mutex_);
    return state_;
}

std::optional<std::pair<double, double>> Path::take_sending_times() {
    const std::lock_guard lock(mutex_);
    return std::exchange(sending_times_, std::nullopt);
}

}  // namespace ssicd
