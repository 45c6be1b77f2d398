"""The running service: loop, record, control socket and outputs."""
