"""Frames, handshake and messages between a host and a token (docs/token-protocol.md)."""
