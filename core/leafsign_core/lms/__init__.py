"""LM-OTS, LMS and HSS (RFC 8554, RFC 9858). Names follow the specification."""
