// The sending direction of one path: whether it has room, when to ask the peer about it, and how well it
// works.
#pragma once

#include "flight.hpp"
#include "marks.hpp"
#include "throttles.hpp"

namespace ssicd {

struct LaneSettings {
    bool is_usable = true;  // it has a socket and an address
    bool is_standby = false;
    bool is_radio = false;  // a radio or a monitor may receive it at the peer, so damaged copies are of use
    bool hears_radio = false;      // the same at this end
    double max_rate = -kNever;     // in bytes a second
    double air_rate = -kNever;     // the same of a monitor, which also waits kAccessSeconds for each frame
    size_t header_bytes = 0;       // that are put before each frame
    size_t most_bytes = SIZE_MAX;  // of a frame that crosses it in one piece
};

/// A snapshot of a Lane.
struct LaneState {
    std::optional<double> rate, queue, round_trip, loss;
    double answered = kNever;        // when the last report came
    double waiting_since = -kNever;  // for one that is owed
    double awake_until = kNever;     // if it is a standby
    bool is_down = false, is_muted = false;
    uint64_t packets = 0;
    uint64_t long_losses = 0;  // reports of losses that a narrow hop would explain
};

/// It does no I/O and reads no clock. It belongs to the thread that carries the packets.
class Lane : public std::enable_shared_from_this<Lane> {
  public:
    static constexpr double kAccessSeconds = 120e-6;  // an 802.11 frame's preamble, pause and mean back-off
    static constexpr double kDownSeconds = 3;

    Lane(uint8_t number, uint16_t nic_id, bool is_udp)
        : number(number % kMaxPaths), nic_id(nic_id), is_udp(is_udp) {}
    Lane(const Lane&) = delete;
    virtual ~Lane() = default;

    void set(const LaneSettings& settings);
    /// Whether it has been set since the last call.
    bool take_change() { return std::exchange(has_changed_, false); }
    const LaneSettings& settings() const { return settings_; }
    LaneSet bit() const { return 1u << number; }

    /// It leads somewhere else now, or to another run of the peer, so it is to be polled at once.
    void renew();

    /// Whether packets with deadlines depend on its reports. A poll tells the peer.
    void set_urgent(bool is_urgent);

    /// Any thread may call it.
    LaneState state() const;
    void publish(bool is_muted);

    // What it may send

    /// Without reports, only this machine's own knowledge limits it. While the way back `is_silent`, so does
    /// the rate at which it has been full.
    void prepare(bool is_silent, double now);
    bool has_room() const;
    /// Sparse flows have a share of the rate, for which they need not wait for the window.
    bool has_sparse_share() const;
    /// When there will be room without a further report, if ever.
    double room_at() const;

    void note_sent(Flight::Entry entry, bool is_sparse);
    /// It has room, and nothing to send.
    void note_pause();
    /// Some lane has taken a packet that this one could have. If its losses keep all of them off it, only
    /// polls can show that it has recovered.
    void note_spread_packet(double now);
    /// The frame that has just been sent is to be reported within so many seconds, or shown by a later frame
    /// to be lost unless it `must_be_reported`.
    void ask_within(double seconds, bool must_be_reported, double now);

    // What it learns

    /// `quiet_since` is when the connection last sent a packet.
    double poll_at(double quiet_since) const;
    /// Returns whether reports are to take another path as well.
    bool begin_poll(double now);

    /// Moves the frames that the report has passed to `passed`, and returns whether all of them have arrived.
    bool hear(const Report& report, bool is_direct, double now, std::vector<Flight::Entry>& passed);

    /// Takes whether the peer can be asked for reports, and moves the frames that are given up to `passed`.
    void expire(bool has_reports, double now, std::vector<Flight::Entry>& passed);

    double round_trip() const { return round_trip_; }
    double one_way() const { return controller_.one_way(); }
    double least_one_way() const { return controller_.least_one_way(); }
    double usual_rate() const { return std::min(controller_.usual_rate(), settings_.max_rate); }
    double queue() const { return controller_.queue(); }
    double rate() const { return std::min(controller_.rate(), settings_.max_rate); }
    double loss() const { return loss_; }
    /// How long a report takes at most, and by how much frames may overtake each other.
    double timeout() const;
    double disorder(double now) const;
    /// The seconds that its window will be full.
    double time_to_room() const;

    /// For how long a report has been owed.
    double waited(double now) const { return now - waiting_since(); }
    bool is_stalled(double now) const { return waited(now) > timeout(); }
    bool is_down(double now) const { return waited(now) > kDownSeconds + timeout(); }
    double answered() const { return answered_; }

    const uint8_t number;
    const uint16_t nic_id;
    const bool is_udp;
    Marks marks;
    double awake_until = kNever;
    double parity_credit = 0, parity_at = -kNever;
    bool brings_false_congestion =
        false;  // what comes the other way is marked although it cannot take a mark

  protected:
    /// The bytes that wait in the kernel, below its socket.
    virtual double queued_below() const { return 0; }

  private:
    enum class Control {
        kWindow,  // and its pace
        kRate,    // the one that was last known
        kRadio,   // the local limits, and a loose window in case there is a queue further on
        kLocal,
    };

    double window() const;
    double waiting_since() const;
    double patience() const;
    void learn_round_trip(double sample);
    void learn_losses(const Passage& passage, std::span<const Flight::Entry> passed, bool was_stalled);

    LaneSettings settings_;
    Flight flight_;
    Controller controller_;
    Control control_ = Control::kLocal;
    Pacer pacer_, sparse_share_, limiter_, air_;
    Outlet outlet_;
    bool has_reports_ = false, has_paused_ = true, has_changed_ = false;

    double round_trip_ = .1, deviation_ = .05, loss_ = 0;
    double answered_ = kNever, given_up_from_ = -kNever, expired_ = kNever;
    double polled_ = kNever, last_packet_ = kNever;
    double ask_at_ = kNever, bytes_since_asking_ = 0;
    bool wants_detour_ = false, is_urgent_ = false, is_shunned_ = false;
    bool has_come_direct_ = false, has_come_round_ = false;  // reports since the last poll, by their way back
    uint64_t packets_ = 0, long_losses_ = 0;

    mutable std::mutex mutex_;
    LaneState published_;
};

}  // namespace ssicd
