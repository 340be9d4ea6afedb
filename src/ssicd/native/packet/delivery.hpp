// The last step for every VC frame, whole or recovered: find its connection, verify it, accept it once.
#pragma once

#include "routes.hpp"
#include "session.hpp"

namespace ssicd {

/// An authentic frame that calls for more than delivering its packet.
struct Control {
    uint32_t flow;
    Receipt::Verdict verdict;
    uint8_t kind;
    uint64_t sequence, next_epoch;
    Bytes run, payload;
};

class Delivery {
  public:
    /// `sources` says which of the sessions, by index, may send from which addresses. Without it, a
    /// payload need not even be IP. `drops` counts the frames that belong to no connection.
    Delivery(std::vector<std::shared_ptr<Session>> sessions, std::shared_ptr<const Routes> sources,
             std::shared_ptr<Drops> drops);

    struct Outcome {
        int connection = Directory::kAbsent;
        Receipt receipt{};
        std::optional<Packet> packet{};  // to be delivered
        std::optional<Control> control{};
    };

    /// `way`: under which of Session::delivered its packet counts. `room` has kMaxPayload bytes.
    /// `outer_class` is the traffic class of the datagram that has brought the frame, if any.
    Outcome receive(Packet frame, double now, size_t way, uint8_t outer_class, uint8_t* room) const;

    /// Why a frame with this header, if it has one, belongs to no connection.
    Drop why_foreign(std::optional<uint32_t> flow) const;

    const std::vector<std::shared_ptr<Session>> sessions;
    mutable std::atomic<double> last_accepted = kNever;  // when, of any connection's frames

  private:
    Directory inbound_, outbound_;
    std::shared_ptr<const Routes> sources_;
    std::shared_ptr<Drops> drops_;
};

}  // namespace ssicd
