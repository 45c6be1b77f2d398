import pytest

from protocols.settings.motion import MotionSettings
from rtdecode.preprocess.motion import Aligner
from tests.support.heads import synthetic_head


@pytest.fixture(scope="session")
def head():
    volume = synthetic_head()
    volume.data.flags.writeable = False
    return volume


@pytest.fixture
def aligner(head):
    return Aligner(head, MotionSettings())
