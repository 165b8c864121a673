"""`--scheduler`, with a cluster on this machine."""

import numpy as np
import pytest

from support.helpers import read_tif, reconstruct_to, rms, status_of, write_tif
from surfrec.cli import cluster

distributed = pytest.importorskip("distributed")
LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
RAMP = np.add.outer(np.arange(40.0), np.arange(50))
FIXED = ("--noise", 0.001, "--prior", "exponential:sigma=9,length=30", "--tile", 32)


def test_workers_in_another_folder_find_relative_paths(tmp_path, monkeypatch):
    for name in ("worker", "user"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "worker")
    with distributed.LocalCluster(n_workers=1, **LOCAL) as local:
        monkeypatch.chdir(tmp_path / "user")
        address = ("--scheduler", local.scheduler_address)
        reconstruct_to("r", "fuse", write_tif("a.tif", RAMP), *FIXED, *address)
        reconstruct_to("r", "fuse", write_tif("b.tif", RAMP + 0.002), *FIXED[:2], "--update", "r", *address)
    np.testing.assert_allclose(read_tif("r/height.tif"), RAMP + 0.001, atol=1e-4)


def test_a_scheduler_without_workers_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "_WORKER_PATIENCE", 0.1)
    with distributed.LocalCluster(n_workers=0, **LOCAL) as local:
        words = ("fuse", write_tif(tmp_path / "a.tif", RAMP), *FIXED, "-o", tmp_path / "r")
        assert status_of(*words, "--scheduler", local.scheduler_address) == 2
    assert "it has no workers. Start one" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["satellite examples/fore.tif examples/aft.tif", "focus examples/stack"])
@pytest.mark.slow
def test_workers_give_the_tiles_that_threads_do(command, tmp_path, beside_examples):
    words = (*command.split(), "--tile", 64)
    with distributed.LocalCluster(n_workers=1, **LOCAL) as local:
        on_workers = reconstruct_to(tmp_path / "workers", *words, "--scheduler", local.scheduler_address)
    on_threads = reconstruct_to(tmp_path / "threads", *words)
    # Matching is in single precision, which freshly compiled kernels round otherwise than cached ones.
    sigma = np.nanmin([read_tif(path) for path in on_threads.glob("*sigma.tif")], axis=(0, 1, 2))
    for name, tolerance in (("height.tif", sigma / 100), ("sigma.tif", sigma / 100), ("texture.tif", 1)):
        found, expected = (1.0 * read_tif(folder / name) for folder in (on_workers, on_threads))
        assert np.array_equal(np.isnan(found), np.isnan(expected))
        assert rms(found - expected) < tolerance
