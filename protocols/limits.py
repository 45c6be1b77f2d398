"""Sizes past which input is refused, before anything large is allocated."""

MAX_VOXELS = 2**25  # A 0.8 mm whole-brain volume has about a quarter of this.
MAX_VOLUMES = 100_000
MAX_FEED_MESSAGE_BYTES = 2**28 + 2**16
MAX_CONTROL_MESSAGE_BYTES = 2**16
MAX_CLASSES = 64
MAX_EVENTS = 100_000
MAX_LABEL_CHARACTERS = 200
MAX_TEXT_FILE_BYTES = 2**24
MAX_MODEL_BYTES = 2**31
MAX_IMAGE_FILE_BYTES = 2**31  # One scanner file, which may hold a whole run. 4D NIfTI is streamed.
MAX_SLICES = 1024
MIN_TR_S = 0.02
MAX_TR_S = 60.0
MAX_PROTOCOL_CHARACTERS = 2**18
MAX_PERMUTATIONS = 100_000
