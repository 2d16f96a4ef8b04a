"""Talking to tokens: their ports, their channel, and an adapter for those of protocol 1."""
