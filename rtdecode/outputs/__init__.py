"""Bridges from the ZeroMQ sockets to the protocols that stimulus programs speak."""
