#include "data_plane.hpp"

#include <poll.h>
#include <pthread.h>
#include <signal.h>

#include <chrono>
#include <cmath>

namespace ssicd {
namespace {

constexpr size_t kMaxQuoted = 1280;  // an ICMP error quotes no more of a packet

constexpr double kRest = 0.001;           // seconds
constexpr double kCallerInterval = 0.01;  // seconds between reports of new callers

/// Whether its sender would heed an ICMP error, and so is better told than served in pieces.
bool discovers_mtu(Packet ip) {
    return !is_for_all(ip_addresses(ip)->destination) && (ip[0] >> 4 == 6 || ip[6] & 0x40);
}

size_t longest(const Peer& peer) { return kMaxPayload - peer.policy->has_rules() * ClassLabel::kBytes; }

Sender sender_of(const Origin& origin) { return {origin.nic->id, origin.link->key, copy_of(origin.address)}; }

double monotonic() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

void watch(int epoll, int fd) {
    epoll_event event{EPOLLIN, {.fd = fd}};
    if (epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) != 0 && errno != EEXIST)
        throw std::system_error(errno, std::generic_category(), "epoll_ctl");
}

}  // namespace

DataPlane::DataPlane(int tun, std::shared_ptr<Drops> drops)
    : tun_(tun), drops_(std::move(drops)), epoll_(epoll_create1(EPOLL_CLOEXEC)), now_(monotonic()) {
    watch(epoll_, bell_.fd), watch(epoll_, inbox->fd()), watch(epoll_, tun_);
}

std::shared_ptr<const Wiring> DataPlane::rewire(std::shared_ptr<const Wiring> wiring) {
    if (wiring->peers.size() != wiring->delivery->transports.size() ||
        !wiring->dispatcher->fits(wiring->peers.size()))
        throw std::invalid_argument("need a peer for each connection");
    std::unique_lock lock(mutex_);
    if (stopping_) return wiring;
    offered_ = std::move(wiring), has_offer_ = true;
    if (!thread_.joinable()) thread_ = std::thread([this] { run(); });
    bell_.ring();
    adopted_.wait(lock, [&] { return !has_offer_ || stopping_; });
    return std::move(offered_);
}

void DataPlane::stop() {
    std::unique_lock lock(mutex_);
    stopping_ = true;
    lock.unlock();
    bell_.ring();
    if (thread_.joinable()) thread_.join();
    if (epoll_ >= 0) close(std::exchange(epoll_, -1));
}

void DataPlane::run() {
    sigset_t all;
    sigfillset(&all), pthread_sigmask(SIG_BLOCK, &all, nullptr);  // they are for Python
    pthread_setname_np(pthread_self(), "data plane");
    try {
        for (bool going = adopt_wiring(); going;) going = run_round();
    } catch (const std::exception& error) {
        for_control.post(Failure{error.what()}, true);
    }
    const std::lock_guard lock(mutex_);
    stopping_ = true;
    adopted_.notify_all();
}

/// Each socket that is ready gets one batch, so none can hold up the others. After a rest there is no batch
/// to wait for, so a packet goes at once, and so does any answer that Linux gives to one while it is written.
bool DataPlane::run_round() {
    epoll_event events[64];
    const double idle_from = monotonic();
    const int count = wait(events);
    load_.note_wait(idle_from, now_ = monotonic());
    const bool is_called =
        std::any_of(events, events + std::max(count, 0), [&](auto& one) { return one.data.fd == bell_.fd; });
    const bool has_rested = now_ - idle_from > kRest;
    const size_t most = has_rested ? 1 : kBatch;
    quarantine_.expire(now_);
    if (is_called) {
        bell_.clear();
        receive_held();
    }
    for (int i = 0; i < count; ++i) {
        const int fd = events[i].data.fd;
        if (fd == bell_.fd) continue;
        if (fd == inbox->fd()) carry_out_orders();
        else if (fd == tun_) send_from_tun(most);
        else if (const Link* link = sockets_.at(fd)) receive_from(*link, most);
        else receive_from_inlet(fd);
        if (flush_to_tun() && has_rested) send_from_tun(1);
    }
    for (; !timers_.empty() && timers_.top().first <= now_; timers_.pop()) {
        const auto [time, connection] = timers_.top();
        if (agendas_[connection].timer == time) agendas_[connection].timer = -kNever, touch(connection);
    }
    serve_touched();
    return !is_called || adopt_wiring();
}

int DataPlane::wait(std::span<epoll_event> events) const {
    double seconds = timers_.empty() ? 1 : std::clamp(timers_.top().first - monotonic(), 0., 1.);
    if (0 < seconds && seconds < 1e-3) {  // epoll_wait counts milliseconds, which is too coarse for pacing
        pollfd any{epoll_, POLLIN, 0};
        const timespec limit{0, std::lround(1e9 * seconds)};
        if (ppoll(&any, 1, &limit, nullptr) <= 0) return 0;
        seconds = 0;
    }
    return epoll_wait(epoll_, events.data(), events.size(),
                      seconds < .01 ? 1000 * seconds : std::ceil(1000 * seconds));
}

/// Returns false if the thread is to stop.
bool DataPlane::adopt_wiring() {
    const std::lock_guard lock(mutex_);
    if (has_offer_) {
        carry_out_orders();
        wiring_.swap(offered_);
        for (const Peer& peer : offered_ ? std::span(offered_->peers) : std::span<const Peer>())
            for (const auto& path : peer.paths) path->connection = -1;
        const auto before = std::exchange(sockets_, {});
        for (const auto& link : wiring_->links) sockets_[link->fd] = link.get();
        for (int inlet : wiring_->inlets) sockets_[inlet] = nullptr;
        for (const auto& [fd, link] : before)
            if (!sockets_.contains(fd)) epoll_ctl(epoll_, EPOLL_CTL_DEL, fd, nullptr);
        for (const auto& [fd, link] : sockets_) watch(epoll_, fd);
        outgoing_.clear(), touched_.clear(), timers_ = {};
        agendas_.assign(wiring_->peers.size(), {});
        for (int connection = 0; const Peer& peer : wiring_->peers) {
            for (const auto& path : peer.paths) path->connection = connection;
            wiring_->delivery->transports[connection]->configure(peer.policy,
                                                                 {peer.paths.begin(), peer.paths.end()});
            timers_.emplace(agendas_[connection].timer = now_, connection), ++connection;
        }
        has_offer_ = false;
        adopted_.notify_all();
    }
    return !stopping_;
}

void DataPlane::carry_out_orders() {
    std::vector<Order> orders = inbox->take();
    for (auto& [path, what] : orders) {
        if (auto* const settings = std::get_if<PathSettings>(&what)) {
            flush_to_links();  // while its old link is certain to be there
            path->adopt(std::move(*settings));
        } else if (const auto* const send = std::get_if<Order::Send>(&what)) {
            Departure departure;
            departure.is_probe = send->is_probe;
            send_on(*path, send->frame, departure, false);
        } else {
            path->note_copy(std::get<Order::NoteDamaged>(what).vcs, false);
        }
        if (path->connection >= 0) touch(path->connection);  // which also finds a change of run
    }
    flush_to_links();
}

// Sending

void DataPlane::send_from_tun(size_t most) {
    const int error = read_tun(tun_, most, [&](Packet packet) {
        const auto refusal = wiring_->dispatcher->dispatch(packet, wiring_->mtu, [&](int connection) {
            const Peer& peer = wiring_->peers[connection];
            if (packet.size() > peer.mtu && discovers_mtu(packet))
                return drops_->add(Drop::too_big), report_oversize(packet, std::min(peer.mtu, longest(peer)));
            offer(connection, packet);
        });
        if (refusal == Drop::too_big) report_oversize(packet, wiring_->mtu);
    });
    serve_touched();
    if (error) throw std::system_error(error, std::generic_category(), "the TUN device was deleted or broke");
}

void DataPlane::offer(int connection, Packet packet) {
    if (const size_t most = longest(wiring_->peers[connection]); packet.size() > most) {
        drops_->add(Drop::too_big);
        report_oversize(packet, most);
        return;
    }
    wiring_->delivery->transports[connection]->offer(packet, now_);
    touch(connection);
}

void DataPlane::report_oversize(Packet packet, size_t mtu) {
    for_control.post(Oversize{copy_of(packet.first(std::min(packet.size(), kMaxQuoted))), mtu}, false);
}

void DataPlane::touch(int connection) {
    if (!std::exchange(agendas_[connection].is_touched, true)) touched_.push_back(connection);
}

void DataPlane::serve_touched() {
    if (touched_.empty()) return;
    now_ = monotonic();
    for (size_t done = 0; done < touched_.size(); ++done) {  // which grows if a packet is relayed
        const int connection = touched_[done];
        Transport& transport = *wiring_->delivery->transports[connection];
        transport.release(now_, deliver_);
        const size_t first = emissions_.size();
        transport.poll(now_, load_.is_high(), emissions_);
        for (const Emission& one : std::span(emissions_).subspan(first)) {
            Departure departure;
            departure.traffic_class = one.mark;
            send_on(static_cast<Path&>(*one.lane), *one.frame, departure, one.is_compact);
        }
        if (emissions_.size() >= kBatch) flush_to_links();

        Agenda& agenda = agendas_[connection];
        agenda.is_touched = false;
        const double due = std::max<double>(transport.next_due(), now_);
        if (due < agenda.timer) timers_.emplace(agenda.timer = due, connection);
    }
    touched_.clear();
    flush_to_links(), flush_to_tun();
}

/// The frame must last until flush_to_links().
void DataPlane::send_on(Path& path, Packet frame, Departure departure, bool is_compact) {
    Link* const link = path.prepare(frame, is_compact, now_, departure);
    if (!link) return;
    Outgoing& queue = outgoing_[link];
    if (queue.departures.empty()) queue.link = link, waiting_.push_back(&queue);
    cut_to_size(departure, departure.is_probe ? SIZE_MAX : path.settings().most_bytes, queue.departures);
}

void DataPlane::flush_to_links() {
    for (Outgoing* queue : waiting_) queue->link->send(queue->departures), queue->departures.clear();
    waiting_.clear(), emissions_.clear();
}

// Receiving

void DataPlane::receive_from(const Link& link, size_t most) {
    Nic& nic = *link.nic;
    for (const auto& [ends, traffic_class, data] : reader_->read(link.fd, most)) {
        if (link.kind == Link::kUdp) receive_frame_or_piece(data, {&nic, &link, ends, traffic_class});
        else if (link.kind == Link::kMonitor) receive_from_monitor(nic, data);
        else if (data.size() >= kEthernetHeader && same(data.first(kMacBytes), link.mac))
            receive_frame_or_piece(data.subspan(kEthernetHeader),
                                   {&nic, &link, data.subspan(kMacBytes, kMacBytes)});
        else nic.drops.add(Drop::other_address);
    }
}

void DataPlane::receive_frame_or_piece(Packet data, Origin origin) {
    const auto frame = is_piece(data) ? reassembler_.add(data, origin) : data;
    if (!frame) return;
    origin.nic->received.add();
    receive_frame(*frame, origin);
}

void DataPlane::receive_from_monitor(Nic& nic, Packet data) {
    const auto radiotap = Radiotap::parse(data);
    if (!radiotap) return nic.drops.add(Drop::bad_radiotap);
    if (radiotap->is_transmit_status() || radiotap->length == data.size()) return;  // or it has no PSDU
    const auto [mpdu, fcs] = radiotap->mpdu(data, unpadded_);
    (fcs == Fcs::kBad ? nic.damaged : nic.good).add();
    receive_mpdu(nic, mpdu, fcs, data, true);
}

void DataPlane::receive_from_inlet(int fd) {
    for (const auto& [ends, traffic_class, data] : reader_->read(fd, kBatch)) {
        if (data.size() < kLabelBytes) continue;
        const Packet content = data.subspan(kLabelBytes);
        if (const size_t way = data[2]) {
            receive_frame(content, {.way = way});
            continue;
        }
        const auto nic = std::ranges::find(wiring_->nics, little_endian(data.first(2)), &Nic::id);
        if (nic != wiring_->nics.end()) receive_mpdu(**nic, content, Fcs::kGood, data, false);
    }
}

/// `data` is the MPDU with the radiotap header or label before it.
void DataPlane::receive_mpdu(Nic& nic, Packet mpdu, Fcs fcs, Packet data, bool has_radiotap) {
    auto report = [&](std::optional<uint32_t> path, bool is_packet) {
        return for_recovery.post(Heard{nic.id, path, is_packet, has_radiotap, now_, copy_of(data)}, false);
    };
    sort_mpdu(mpdu, fcs, wiring_->addresses, sorted_);
    if (sorted_.damaged && !report(std::nullopt, false)) nic.drops.add(Drop::overload);
    nic.drops.add(Drop::other_address, sorted_.others);
    for (const Msdu& msdu : sorted_.frames) {
        if (!has_radiotap) nic.from_radios.add();
        nic.received.add();
        Path* const path = receive_frame(msdu.payload, {&nic, nullptr, msdu.source});
        if (path && !is_short(msdu.payload) && path->is_sampled(Stamp(msdu.payload), now_))
            report(path->id, Stamp(msdu.payload).is_packet());
    }
}

/// Returns the path that the frame came on, if it has one.
Path* DataPlane::receive_frame(Packet frame, const Origin& origin) {
    const Delivery& delivery = *wiring_->delivery;
    const int connection = delivery.connection_of(frame);
    if (connection < 0) return nullptr;
    const Peer& peer = wiring_->peers[connection];
    const auto found =
        std::ranges::find_if(peer.paths, [&](const auto& one) { return one->leads_from(origin); });
    Path* const path = found == peer.paths.end() ? nullptr : found->get();
    Transport& transport = *delivery.transports[connection];
    touch(connection);

    auto outcome = delivery.receive(connection, frame,
                                    {now_, origin.way, origin.traffic_class, origin.hash(), path}, room_);
    if (outcome.receipt.gap && peer.reports_gaps) for_recovery.post(*outcome.receipt.gap, true);
    if (path) {
        path->note_received(frame.size()), credit_path(*transport.session, outcome, *path);
    } else if ((outcome.packet || outcome.caller) && origin.is_udp() &&
               now_ - last_new_caller_ >= kCallerInterval) {
        last_new_caller_ = now_;
        for_control.post(NewCaller{transport.session->inbound.number, sender_of(origin), outcome.caller},
                         false);
    }
    const bool is_whole = outcome.frame.size() >= kOverhead;
    if (is_whole) hand_on(connection, outcome, path, origin);
    for (const Bytes& rebuilt : transport.take_rebuilt())
        receive_frame(rebuilt, {.way = Delivery::kByParity});
    return is_whole ? path : nullptr;
}

void DataPlane::receive_held() {
    auto is_due = [&](Packet frame) { return wiring_->delivery->has_terms_for(frame); };
    for (const auto& held : quarantine_.release(is_due)) receive_frame(held.frame, held.origin());
    flush_to_tun();
}

/// Passes on what a VC frame has brought.
void DataPlane::hand_on(int connection, Delivery::Outcome& outcome, Path* path, const Origin& origin) {
    Transport& transport = *wiring_->delivery->transports[connection];
    const Stamp stamp(outcome.frame);
    const Receipt::Verdict verdict = outcome.receipt.verdict;
    if (verdict == Receipt::kUnproven)
        quarantine_.hold(transport.session->shared_drops, outcome.frame, origin, now_);
    if (verdict == Receipt::kNewRun) transport.release_all(deliver_);
    if (outcome.receipt.accepted() && stamp.sequence < kKeepalives)
        transport.put_in_order(stamp, outcome.label, outcome.packet, now_, deliver_);
    if (outcome.control) report_control(std::move(*outcome.control), connection, path, origin);
}

/// Notes what a frame shows of the path that it came on.
void DataPlane::credit_path(const Session& session, const Delivery::Outcome& outcome, Path& path) {
    if (outcome.frame.size() < kOverhead) return outcome.is_fresh ? path.note_authentic(now_) : void();
    const Stamp stamp(outcome.frame);
    if (stamp.is_packet()) path.note_copy(stamp.sequence & kVcsMask, true);
    const bool is_late = outcome.receipt.verdict == Receipt::kLate;
    if (outcome.is_fresh || (is_late && path.needs_proof(stamp, now_) && session.is_authentic(outcome.frame)))
        path.note_authentic(stamp, now_);
}

void DataPlane::report_control(Control control, int connection, const Path* path, const Origin& origin) {
    Session& session = *wiring_->delivery->transports[connection]->session;
    const bool accepted = control.verdict >= Receipt::kAccepted;
    ControlEvent event{std::move(control), now_, 0, {}, {}, {}};
    for (const Counter& count : session.delivered) event.delivered += count.get();
    if (path) event.path = path->id, event.counts = path->counts();
    if (origin.link) event.sender = sender_of(origin);
    if (!for_control.post(std::move(event), accepted) && accepted) session.drops.add(Drop::overload);
}

void DataPlane::deliver(Packet packet) {
    auto pass_on = [&](int connection) { offer(connection, packet); };
    const int connections = int(wiring_->peers.size());
    if (wiring_->relayed && !wiring_->dispatcher->relay(packet, *wiring_->relayed, connections, pass_on))
        return;
    put(&buffer_[used_], packet);
    used_ += batch_.emplace_back(&buffer_[used_], packet.size()).size();
    if (batch_.size() == kBatch) flush_to_tun();
}

/// Returns whether there was anything.
bool DataPlane::flush_to_tun() {
    if (batch_.empty()) return false;
    drops_->add(Drop::tun_refused, write_tun(tun_, batch_));
    batch_.clear(), used_ = 0;
    return true;
}

}  // namespace ssicd
