"""Publicly verifiable selection (RFC 3797, draft-eastlake-rfc3797bis-06)."""
