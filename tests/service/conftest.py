from types import SimpleNamespace

import pytest

from rtdecode.model_file import load_model
from rtdecode.runs import open_run


@pytest.fixture(scope="session")
def scan(trained):
    """The model, and the first volumes of a run that it has not seen."""
    run = open_run(trained.live_run)
    model = load_model(trained.model_path)
    volumes = list(run.volumes())
    return SimpleNamespace(
        model=model,
        model_path=trained.model_path,
        classes=model.classes,
        path=trained.live_run,
        events=run.events,
        tr_s=run.tr_s,
        volumes=volumes[:24],
        all_volumes=volumes,
    )
