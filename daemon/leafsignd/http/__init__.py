"""The two sockets, and the routes on them."""
