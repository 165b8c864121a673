"""Python does what the commands do, and what they make is right."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surfrec
from support.helpers import read_tif, reconstruct_to, rms, run
from surfrec import InputError, Scanner, Tracker, io
from surfrec.dynamics import DampedWave, Symbol

SURVEYS = [f"examples/2024-0{month}-15.tif" for month in (3, 6, 9)]
POSES = {"cameras": "examples/flight/poses.csv", "intrinsics": "examples/flight/K.txt"}
SUNLIT = ["examples/morning.tif", "examples/evening.tif"]
READERS = {
    f"fuse {SURVEYS[0]} {SURVEYS[1]} --offsets --cell 4": lambda: io.read_heights(SURVEYS[:2], offsets=True, cell=4),
    "fuse examples/points.csv --noise 0.01": lambda: io.read_heights("examples/points.csv", noise=0.01),
    "stereo examples/pair": lambda: io.read_stereo("examples/pair"),
    "satellite examples/fore.tif examples/aft.tif": lambda: io.read_satellite(
        ["examples/fore.tif", "examples/aft.tif"]
    ),
    "focus examples/stack --step 3um --pixel 2um": lambda: io.read_focus("examples/stack", step="3um", pixel="2um"),
    "normals examples/normals.png": lambda: io.read_normals("examples/normals.png"),
    "photometric examples/relief --skip 2.png": lambda: io.read_photometric("examples/relief", skip=["2.png"]),
    "depth examples/room --upright": lambda: io.read_depth("examples/room", upright=True),
    "multiview examples/flight --cameras {cameras} --intrinsics {intrinsics}".format(**POSES): lambda: (
        io.read_multiview("examples/flight", **POSES)
    ),
    f"shading {' '.join(SUNLIT)} --sun 100,30 --sun 230,35 --start examples/coarse.tif": lambda: io.read_shading(
        SUNLIT, [(100, 30), (230, 35)], start="examples/coarse.tif"
    ),
}

pytestmark = pytest.mark.usefixtures("beside_examples")


def assert_same_rasters(first, second):
    names = sorted(path.relative_to(first) for path in first.rglob("*.tif"))
    assert names
    for name in names:
        assert_allclose(read_tif(first / name), read_tif(second / name), rtol=1e-5, atol=1e-7, err_msg=str(name))


@pytest.mark.parametrize("command", READERS, ids=lambda command: command.split()[0])
def test_a_reader_gives_what_its_command_writes(command, tmp_path):
    surface = surfrec.reconstruct(camera := READERS[command]())
    surface.save(tmp_path / "python")
    if command.startswith("multiview"):
        io.write_orthophoto(tmp_path / "python" / "orthophoto.tif", camera, tmp_path / "python")
    assert_same_rasters(reconstruct_to(tmp_path / "command", *command.split()), tmp_path / "python")


def test_a_strip_is_scanned_as_the_command_does(tmp_path):
    strip = io.read_strip(SURVEYS[0])
    io.write_scan(tmp_path / "python", strip, Scanner(strip.grid.shape[1], strip.grid.spacing, noise=0.05))
    assert_same_rasters(reconstruct_to(tmp_path / "command", "scan", SURVEYS[0], "--noise", 0.05), tmp_path / "python")


@pytest.mark.parametrize("name", ["a.csv", "a.stl", "a.obj"])
def test_a_surface_exports_what_the_command_does(name, tmp_path):
    surface = surfrec.reconstruct(io.read_heights(SURVEYS[0], noise=0.05))
    surface.save(tmp_path / "r")
    (tmp_path / "python").mkdir()
    surface.export(str(tmp_path / "python" / name), max_cells=500)
    run("export", tmp_path / "r", tmp_path / name, "--max-cells", 500)
    assert (tmp_path / "python" / name).stat().st_size == pytest.approx((tmp_path / name).stat().st_size, rel=0.01)
    if name == "a.csv":
        tables = [np.loadtxt(folder / name, delimiter=",", skiprows=1) for folder in (tmp_path, tmp_path / "python")]
        assert_allclose(*tables, rtol=0, atol=1e-5)  # the rasters have seven digits


@pytest.mark.parametrize("dynamics", [None, DampedWave(0.01, 0.1, rate=0.001, length=20)], ids=["learned", "wave"])
@pytest.mark.parametrize("complete", [False, True], ids=["gaps", "complete"])
def test_a_tracker_that_is_saved_and_loaded_goes_on_as_if_it_had_not_stopped(dynamics, complete, tmp_path):
    surveys = list(io.read_surveys(SURVEYS, noise=0.05))
    grid = surveys[0][0].grid
    grid = grid.window(0, 0, 40, 60) if complete else grid
    steady, resumed = Tracker(grid, dynamics), Tracker(grid, dynamics)
    for camera, time in surveys:
        expected, found = steady.update(camera, time), resumed.update(camera, time)
        assert_allclose([found.mean, found.sigma], [expected.mean, expected.sigma], atol=1e-8)
        resumed.save(tmp_path / "r")
        resumed = Tracker.load(tmp_path / "r")
        stored = surfrec.load(tmp_path / "r")
        assert_allclose([stored.mean, stored.sigma], [expected.mean, expected.sigma], atol=1e-8)
    assert len(json.loads((tmp_path / "r" / "summary.json").read_text())["epochs"]) == 3


def test_the_command_and_python_take_up_each_others_tracks(tmp_path):
    folder = reconstruct_to(tmp_path / "r", "track", SURVEYS[0])
    tracker = Tracker.load(folder)
    tracker.update(*io.read_surveys(SURVEYS[1])[0])
    tracker.save(folder)
    run("track", SURVEYS[2], "--update", folder, "--no-pictures")
    at_once = reconstruct_to(tmp_path / "all", "track", *SURVEYS)
    assert (
        rms((read_tif(folder / "height.tif") - read_tif(at_once / "height.tif")) / read_tif(folder / "sigma.tif"))
        < 1e-3
    )
    assert len(list(folder.glob("epochs/*/height.tif"))) == 3


def test_dynamics_of_your_own_must_be_given_again(tmp_path):
    surveys, fading = io.read_surveys(SURVEYS[0], noise=0.05), Symbol(lambda k: -0.01 * k, rate=0.01, length=20)
    tracker = Tracker(surveys.grid, fading)
    with pytest.raises(InputError, match="no survey yet"):
        tracker.save(tmp_path / "r")
    tracker.update(*surveys[0])
    tracker.save(tmp_path / "r")
    with pytest.raises(InputError, match="dynamics of your own"):
        Tracker.load(tmp_path / "r")
    assert Tracker.load(tmp_path / "r", fading).dynamics is fading


@pytest.mark.parametrize("name", [name for name in io.__all__ if not name.startswith(("write_", "read_region"))])
def test_a_reader_names_a_path_that_is_missing(name):
    more = {
        "read_shading": [(100, 30)],
        "read_reference": [surfrec.reconstruct(io.read_heights("examples/coarse.tif"))],
    }
    with pytest.raises(InputError, match="absent-2024-01-01"):
        getattr(io, name)("absent-2024-01-01.tif", *more.get(name, [])).grid  # noqa: B018


def test_readers_take_the_forms_that_python_users_have():
    surveys = io.read_surveys(
        tuple(SURVEYS), times=np.arange(3), select=lambda paths: [str(each) for each in paths[1:]]
    )
    assert [time for _, time in surveys[::-1]] == [2, 1]
    assert io.read_surveys(SURVEYS[0], times=3).times == [3]
    assert len(io.read_photometric("examples/relief", skip=[Path("examples/relief/0.png")]).names) == 5
    assert io.read_multiview("examples/flight", view=Path("examples/flight/1.png"), **POSES).grid.view is not None
    assert surfrec.reconstruct(io.read_heights("examples/points.csv", crs=32633, noise=0.1)).grid.same_crs("EPSG:32633")


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: io.read_heights(np.eye(3)), "a path is needed"),
        (lambda: io.read_normals("examples/normals.png", mask=np.eye(96)), "a path is needed"),
        (lambda: io.read_depth("examples/room", intrinsics=np.eye(3)), "a path is needed"),
        (lambda: io.read_heights(SURVEYS, select=lambda paths: []), "one or more"),
        (lambda: surfrec.reconstruct(io.read_heights(SURVEYS[0]), grid=(48, 48)), "a Grid is needed"),
        (lambda: Tracker(io.read_surveys(SURVEYS)), "a Grid is needed"),
        (lambda: io.read_depth("examples/room").grid_with(40), "smaller cells"),
    ],
)
def test_a_mistaken_argument_is_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
