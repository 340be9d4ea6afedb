"""The TUN device, network interfaces and sockets, through which packets and frames reach the kernel."""
