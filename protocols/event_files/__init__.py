"""The parts of `protocols.events.read_events`: each file format, its numbers and its units."""
