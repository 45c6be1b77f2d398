import pytest

from tests.support.export import Export


@pytest.fixture(params=["polling", "events"])
def export(request, tmp_path):
    export = Export(tmp_path / "export", file_events=request.param == "events")
    yield export
    export.close()
