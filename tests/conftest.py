import pytest
from hypothesis import HealthCheck, settings

from support.helpers import run

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    run("examples", "-o", folder / "examples")
    return folder


@pytest.fixture
def beside_examples(examples, monkeypatch):
    """Work in a folder that holds the manual's `examples`."""
    monkeypatch.chdir(examples)
