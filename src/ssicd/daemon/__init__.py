"""The running daemon: the threads, processes and sockets around the core, which does no I/O itself.

Start with node.py, which joins the parts. radios/ runs the software radios, and observe/ has the status,
the metrics and the log.

Threads and processes:

- The data plane (data_plane.py) is a C++ thread. It carries every packet between the TUN device and the NICs.
- The main thread runs the control loop (node.py, loop.py): configuration, control frames and keep-alives.
- The recovery thread (recovery.py, worker.py) works on damaged frames, at low priority and within a budget.
- Small threads watch the NICs (nics.py), serve the status, reload, and save the state (state.py).
- Each local radio has a helper process (helper.py), and all radios on other machines share one more.

The way of a damaged frame, from samples to the TUN device:

1. radios/receiver_process.py demodulates it, and its FCS fails. The samples stay in shared memory, and a
   short note, with the VC header if that can be read, goes through radios/local.py to the recovery thread.
2. recovery.py gives the note to ssicd.aggregate. If no good copy of the packet comes, that combines the
   damaged copies, in steps that worker.py paces.
3. The recovered VC frame goes through inlet.py to the data plane.
4. The data plane verifies it like any other frame, and writes its IP packet to the TUN device, once.

A damaged frame from a monitor reaches step 2 through the data plane, and one from a radio on another
machine through radios/backhaul_client.py. Good frames go straight to the data plane.

Terms:

- VC: a virtual connection between two nodes. A VC frame carries one IP packet or control message. The VCI
  identifies the connection, and the VCS is the frame's sequence number.
- NIC: a network interface. A monitor is a Wi-Fi NIC in monitor mode, which passes up damaged frames too.
- Pair, or path: one of the ways that a connection's frames take, from a NIC of this node to the peer.
- MPDU: an 802.11 frame. FCS: its frame check sequence, a CRC-32.
"""
