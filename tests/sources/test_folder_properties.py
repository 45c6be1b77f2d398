"""Any order, repetition or partial writing of a run's files gives the clean run."""

import tempfile
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from rtdecode.engine import Engine
from rtdecode.runs import open_run
from tests.support.export import Export, files_of, make_volumes, writer_of

VOLUMES = make_volumes(6)
# A shorter blank tail cannot be told from the background's own zeros.
SHORTEST_BLANK_BYTES = 50


@st.composite
def untidy_writes(draw, files):
    """Each file whole at least once, after any unfinished tries, with any copies."""
    copies = draw(st.lists(st.sampled_from(files), max_size=4))
    writes = list(draw(st.permutations(files + copies)))
    for _ in range(draw(st.integers(0, 6))):
        name, content = file = draw(st.sampled_from(files))
        n_written = draw(st.integers(0, len(content) - SHORTEST_BLANK_BYTES))
        part = content[:n_written].ljust(len(content) if draw(st.booleans()) else 0, b"\0")
        writes.insert(draw(st.integers(0, writes.index(file))), (name, part))
    return writes


def all_files(volumes, format):
    writer = writer_of(format)
    return [file for n, volume in enumerate(volumes) for file in files_of(writer, volume, n)]


def export_untidily(data, files):
    writes = data.draw(untidy_writes(files))
    started_before = data.draw(st.integers(0, len(writes) - 1))
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Export(Path(folder), file_events=data.draw(st.booleans()))) as export,
    ):
        for index, (name, content) in enumerate(writes):
            if index == started_before:
                export.start()
            export.write(name, content)
            if data.draw(st.booleans()):
                export.wait(0.02)
        export.wait(1.5)
    return export


@pytest.fixture(scope="module", params=["nifti", "mosaic", "xa", "ge"])
def files(request):
    return all_files(VOLUMES, request.param)


@settings(phases=[Phase.generate])  # Shrinking a whole export takes minutes.
@given(data=st.data())
def test_untidy_files_give_the_clean_volumes(files, data):
    assert export_untidily(data, files).gave(VOLUMES)


def test_a_blank_slice_is_mended_though_many_volumes_have_overtaken_it(tmp_path):
    files = all_files(VOLUMES, "ge")
    name, content = files[2]
    with closing(Export(tmp_path)) as export:
        for file in (*files, (name, content[:-200].ljust(len(content), b"\0"))):
            export.write(*file)
        export.start()
        export.write(name, content)
        export.wait(1.5)
    assert export.gave(VOLUMES)


@pytest.fixture(scope="module")
def live_volumes(trained):
    return [
        replace(v, slice_times_s=None) for v in islice(open_run(trained.live_run).volumes(), 12)
    ]


@settings(max_examples=10)
@given(data=st.data())
def test_untidy_files_give_the_clean_decisions(trained, live_volumes, data):
    def decide(volumes):
        engine = Engine(trained.model, trained.model.protocol, trained.model.tr_s)
        return [engine.step(volume) for volume in volumes]

    (volumes,) = export_untidily(data, all_files(live_volumes, "nifti")).series().values()
    decisions = decide(volumes)
    assert decisions == decide(live_volumes)
    assert decisions[-1]["probabilities"]
