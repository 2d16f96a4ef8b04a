"""Frames, handshake and messages between a host and a token (docs/reference/token-protocol.md)."""
