import os
from functools import cache

import hazards
import pytest

collect_ignore_glob = [] if os.name == "posix" else ["*"]


@pytest.fixture(scope="session", autouse=True)
def without_reports():
    hazards.Run.with_report = False


@pytest.fixture
def model(tmp_path):
    return hazards.write_model(tmp_path)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """For a command's name: the results of a run with one worker, and the seconds between its points."""

    @cache
    def run(name):
        model = hazards.write_model(tmp_path_factory.mktemp(name))
        gaps = hazards.run_unbroken(hazards.COMMANDS[name], model, model.parent / "out", "--workers", 1)
        return hazards.results(model.parent / "out"), gaps

    return run


@pytest.fixture(scope="session")
def client():
    with hazards.local_cluster(2) as client:
        yield client
