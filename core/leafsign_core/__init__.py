"""Formats and mathematics shared by the daemon, the token and the client. Internal: not a promised API."""
