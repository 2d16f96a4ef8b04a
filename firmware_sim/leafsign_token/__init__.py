"""Token firmware. Internal: its promised interface is the command line and the serial protocol."""
