// The Python face of the packet path. The GIL is held throughout, but for the wait in Lane.run.
#include <nanobind/nanobind.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/vector.h>
#include <sys/epoll.h>

#include <chrono>
#include <cmath>

#include "lane.hpp"

namespace nb = nanobind;

namespace ssicd {
namespace {

Packet view(nb::handle bytes) {
    if (!PyBytes_Check(bytes.ptr())) throw nb::type_error("need bytes");
    return {reinterpret_cast<const uint8_t*>(PyBytes_AS_STRING(bytes.ptr())),
            size_t(PyBytes_GET_SIZE(bytes.ptr()))};
}

std::vector<Packet> views(const nb::list& list) {
    std::vector<Packet> packets;
    for (nb::handle item : list) packets.push_back(view(item));
    return packets;
}

nb::bytes copy(const auto& bytes) { return nb::bytes(bytes.data(), bytes.size()); }

nb::list copy_pairs(const auto& arrivals) {
    nb::list pairs;
    for (const auto& [source, frame] : arrivals) pairs.append(nb::make_tuple(copy(source), copy(frame)));
    return pairs;
}

void bind_batches(nb::module_& m) {
    m.def("read_tun", [](int fd) {
        nb::list packets;
        if (const int error = read_tun(fd, [&](Packet packet) { packets.append(copy(packet)); })) {
            errno = error, PyErr_SetFromErrno(PyExc_OSError);
            throw nb::python_error();
        }
        return packets;
    });
    m.def("write_tun", [](int fd, nb::list packets) { return write_tun(fd, views(packets)); });
    m.def("send_frames", [](int fd, nb::bytes address, nb::bytes prefix, nb::list frames) {
        std::vector<Departure> departures;
        for (nb::handle frame : frames) departures.push_back({view(address), view(prefix), view(frame)});
        send_frames(fd, departures);
        std::vector<int> errors;
        for (const Departure& one : departures)
            if (one.error) errors.push_back(one.error);
        return errors;
    });
    m.def("receive_frames", [](int fd, nb::bytes own_mac) {
        const Received received = receive_frames(fd, view(own_mac));
        return nb::make_tuple(copy_pairs(received.arrivals), received.others);
    });
}

void bind_session(nb::module_& m) {
    nb::class_<RunCipher>(m, "RunCipher")
        .def(
            "__init__",
            [](RunCipher* self, nb::bytes key, bool secret, nb::bytes run, nb::bytes header,
               nb::bytes flips) {
                new (self) RunCipher(view(key), secret, view(run), view(header), view(flips));
            },
            nb::keep_alive<1, 6>())
        .def("seal",
             [](RunCipher& cipher, uint8_t kind, uint64_t sequence, nb::bytes payload) {
                 if (payload.size() > kMaxPayload) throw nb::value_error("the payload is too long");
                 uint8_t frame[kMaxPayload + kOverhead];
                 cipher.seal(kind, sequence, view(payload), frame);
                 return nb::bytes(frame, payload.size() + kOverhead);
             })
        .def("open", [](RunCipher& cipher, nb::bytes frame) -> nb::object {
            if (frame.size() < kOverhead) return nb::none();
            uint8_t payload[kMaxPayload];
            const Stamp stamp(view(frame));
            if (!cipher.open(view(frame), stamp, payload)) return nb::none();
            return nb::bytes(payload, stamp.length);
        });

    nb::class_<Window>(m, "Window")
        .def("__init__",
             [](Window* self, uint64_t start, size_t size) {
                 if (size == 0 || size % 64 || size > 1 << 24) throw nb::value_error("bad size");
                 new (self) Window(start, size);
             })
        .def_rw("start", &Window::start)
        .def_prop_ro("end", &Window::end)
        .def("mark", &Window::mark)
        .def("refusal", [](const Window& window, uint64_t number) -> nb::object {
            constexpr const char* kNames[] = {nullptr, "duplicate", "too_late", "replayed"};
            const char* name = kNames[int(window.judge(number))];
            return name ? nb::object(nb::str(name)) : nb::none();
        });

    nb::class_<Session>(m, "Session")
        .def(nb::init<>())
        .def_rw("own", &Session::own)
        .def_rw("peer", &Session::peer)
        .def_rw("window", &Session::window)
        .def_rw("sequence", &Session::sequence);
}

double monotonic() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

nb::tuple run(Lane& lane, int epoll, double deadline) {
    constexpr int kMaxEvents = 32;
    Lane::Leftovers left;
    double now = monotonic();
    int count;
    do {
        epoll_event events[kMaxEvents];
        {
            nb::gil_scoped_release unlocked;
            count =
                epoll_wait(epoll, events, kMaxEvents, std::ceil(1000 * std::clamp(deadline - now, 0., 60.)));
        }
        int ready[kMaxEvents];
        for (int i = 0; i < count; ++i) ready[i] = events[i].data.fd;
        lane.handle({ready, size_t(std::max(count, 0))}, now = monotonic(), left);
    } while (count >= 0 && now < deadline && !left.any());  // a signal must reach its handler
    nb::list packets, links;
    for (const std::string& packet : left.packets) packets.append(copy(packet));
    for (const auto& [fd, arrivals, others] : left.links)
        links.append(nb::make_tuple(fd, copy_pairs(arrivals), others));
    return nb::make_tuple(left.ready, packets, links, left.tun_refused);
}

void bind_lane(nb::module_& m) {
    nb::class_<Lane::Counts>(m, "PathCounts")
        .def_ro("offered", &Lane::Counts::offered)
        .def_ro("failures", &Lane::Counts::failures)
        .def_ro("whole", &Lane::Counts::whole)
        .def_ro("fresh", &Lane::Counts::fresh)
        .def_ro("last_heard", &Lane::Counts::last_heard);

    nb::class_<Lane>(m, "Lane")
        .def(nb::init<int>())
        .def("reset", &Lane::reset)
        .def("serve",
             [](Lane& lane, uint32_t flow, std::shared_ptr<Session> session, nb::list tuples) {
                 auto text = [](nb::handle bytes) {
                     return std::string(view(bytes).begin(), view(bytes).end());
                 };
                 std::vector<Lane::Path> paths;
                 for (nb::handle path : tuples)
                     paths.push_back(
                         {nb::cast<int>(path[0]), text(path[1]), text(path[2]), nb::cast<bool>(path[3])});
                 lane.serve(flow, std::move(session), paths);
             })
        .def("learn", [](Lane& lane, nb::bytes address, uint32_t flow) { lane.learn(view(address), flow); })
        .def("run", run)
        .def("take_counts", &Lane::take_counts);
}

}  // namespace

void bind_packets(nb::module_& m) { bind_batches(m), bind_session(m), bind_lane(m); }

}  // namespace ssicd
