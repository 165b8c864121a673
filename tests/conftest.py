import contextlib
import runpy
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    with contextlib.chdir(folder):
        runpy.run_path(str(Path(__file__).parents[1] / "samples" / "make_inputs.py"))
    return folder


@pytest.fixture
def beside_examples(examples, monkeypatch):
    """Work in a folder that holds the manual's `examples`."""
    monkeypatch.chdir(examples)
