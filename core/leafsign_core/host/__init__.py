"""What the three programs share of their dealings with the system: options, signals, sockets and terminals."""
