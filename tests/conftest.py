import os
import signal

# Test workers share the cores, so threads inside each only get in the way.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# A shell's background job ignores Ctrl-C, and so would every process that a test starts.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from tests.support import data  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Tests spend some of their time waiting for a service, so one more fills the cores."""
    return (os.cpu_count() or 1) + 1


@pytest.fixture(scope="session")
def real_data():
    """`real_data("haxby")` is that data set's folder; the test is skipped without it."""

    def folder(name):
        return data.find(name) or pytest.skip(
            f"set {data.VARIABLE} to the folder that holds {name}"
        )

    return folder


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A small synthetic study and its model; see `Study`."""
    from tests.support.study import make_study

    return make_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="session")
def estimating(trained, tmp_path_factory):
    """A model of a continuous target, for the same participant."""
    from tests.support.targets import train_positions

    return train_positions(trained, tmp_path_factory.mktemp("positions"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("RTDECODE_NO_SKIPS") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which RTDECODE_NO_SKIPS forbids: {report.longrepr}"
    return report
