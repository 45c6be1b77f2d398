import importlib.util
import json
import os
import shutil
import subprocess
import sys
from math import nan
from pathlib import Path

import numpy as np
import pytest

LOOPBACK_ONLY = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
"""
# That keeps liblsl from sending beyond loopback, but no setting keeps it from listening on every
# interface. So it runs only where there is no other.
ISOLATED = ["unshare", "--net", "--map-root-user"]


def test_an_inlet_gets_feedback_and_messages(tmp_path):
    if not importlib.util.find_spec("pylsl"):
        pytest.skip("needs the lsl extra")
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs a network namespace, to confine LSL to loopback")
    config = tmp_path / "lsl_api.cfg"
    config.write_text(LOOPBACK_ONLY)
    done = subprocess.run(
        [*ISOLATED, sys.executable, "-m", "tests.outputs.lsl_session"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"LSLAPICFG": str(config)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    assert seen["labels"] == ["value", "level", "signal", "paused", "volume"]
    assert seen["source_id"].startswith("rtdecode-")
    np.testing.assert_array_equal(seen["samples"], [[0.75, 2, 0.75, 0, 0], [nan, 2, nan, 0, 1]])
    assert seen["messages"] == seen["sent"]
