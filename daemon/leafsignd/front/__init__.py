"""The front's process: HTTP on the signing socket. It holds no secret, and is confined before it reads a byte."""
