"""The parts of motion correction; `rtdecode.preprocess.motion` puts them together."""
