"""The signing daemon. Internal: its promised interface is the command line and the HTTP routes."""
