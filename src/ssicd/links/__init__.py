"""Where frames and samples come from and go to: devices, sockets and files."""
