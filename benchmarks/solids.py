"""Time a solid beside Open3D's TSDF fusion, and measure its memory with ten times the frames.

    python benchmarks/solids.py [FOLDER] [--peer-python PATH]

FOLDER holds `frame-N.depth.png` in millimetres, `frame-N.pose.txt` and `camera-intrinsics.txt`. Without one a room is
generated. Open3D is no dependency: install it here, or name a Python that has it. Each run is a process of its own,
and is timed from the first file to the mesh in memory. Both programs get the voxel that surfrec chooses.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

_RUNS = 5


def write_room(folder: Path) -> None:
    """Forty frames from the middle of a room with a table and a ball."""
    from PIL import Image

    from surfrec import Pinhole
    from surfrec.cameras import render

    def distance(points: np.ndarray) -> np.ndarray:
        walls = np.min([2.2, 1.8, 1.3] - np.abs(points), axis=1)
        table = np.max(np.abs(points - [1.2, 0.6, -0.6]) - [0.6, 0.4, 0.02], axis=1)
        return np.min([walls, table, np.linalg.norm(points - [-1.3, -0.8, -0.9], axis=1) - 0.4], axis=0)

    rng, matrix = np.random.default_rng(0), np.array([[585, 0, 319.5], [0, 585, 239.5], [0, 0, 1]])
    np.savetxt(folder / "camera-intrinsics.txt", matrix)
    for index, camera in enumerate(render.around(matrix, 40, 0.3)):
        depth = render.depth(distance, Pinhole(matrix, camera.pose), (480, 640))
        depth += 0.002 * depth**2 * rng.normal(size=depth.shape)
        Image.fromarray(np.nan_to_num(1000 * depth + 0.5).astype(np.uint16)).save(folder / f"frame-{index}.depth.png")
        np.savetxt(folder / f"frame-{index}.pose.txt", camera.pose)


def with_surfrec(folder: Path, voxel: float) -> dict[str, float]:
    from surfrec import Solid
    from surfrec.io import read_depth

    start = time.perf_counter()
    solid = Solid(voxel or None).update(read_depth(folder, check=False))
    return {"vertices": len(solid.sigma), "voxel": solid.voxel, "seconds": time.perf_counter() - start}


def with_open3d(folder: Path, voxel: float) -> dict[str, float]:
    import open3d
    from open3d.core import Tensor, float32

    start, matrix = time.perf_counter(), Tensor(np.loadtxt(folder / "camera-intrinsics.txt"))
    grid = open3d.t.geometry.VoxelBlockGrid(("tsdf", "weight"), (float32, float32), (1, 1), voxel, 16, 10_000)
    scale_range_and_band = (1000.0, 6.0, 5.0)
    for path in sorted(folder.glob("*.depth.png")):
        depth = open3d.t.io.read_image(str(path))
        motion = Tensor(np.linalg.inv(np.loadtxt(path.with_name(path.name.replace("depth.png", "pose.txt")))))
        blocks = grid.compute_unique_block_coordinates(depth, matrix, motion, *scale_range_and_band)
        grid.integrate(blocks, depth, matrix, motion, *scale_range_and_band)
    vertices = len(grid.extract_triangle_mesh(0.5).vertex.positions)
    return {"vertices": vertices, "voxel": voxel, "seconds": time.perf_counter() - start}


def measured(python: str, program: str, folder: Path, voxel: float = 0.0, runs: int = _RUNS) -> dict[str, float]:
    """Return the run of median time. `process` includes starting Python and importing."""
    found = []
    for _ in range(runs):
        start = time.perf_counter()
        printed = subprocess.check_output([python, __file__, folder, "--only", program, str(voxel)])
        found.append(json.loads(printed.splitlines()[-1]) | {"process": time.perf_counter() - start})
    middle = sorted(found, key=lambda each: each["seconds"])[runs // 2]
    print(program, ", ".join(f"{name} {value:.4g}" for name, value in middle.items()), flush=True)
    return middle


def repeated(folder: Path, copies: Path, times: int) -> Path:
    copies.mkdir()
    (copies / "camera-intrinsics.txt").symlink_to((folder / "camera-intrinsics.txt").absolute())
    for index, path in enumerate(sorted(folder.glob("*.depth.png")) * times):
        for kind in ("depth.png", "pose.txt"):
            (copies / f"frame-{index}.{kind}").symlink_to(
                path.with_name(path.name.replace("depth.png", kind)).absolute()
            )
    return copies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--only", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.only:
        found = {"surfrec": with_surfrec, "open3d": with_open3d}[given.only[0]](given.folder, float(given.only[1]))
        print(json.dumps(found | {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.folder or Path(scratch)
        if not given.folder:
            write_room(folder)
        own = measured(sys.executable, "surfrec", folder)
        peer = measured(given.peer_python, "open3d", folder, own["voxel"])
        more = measured(sys.executable, "surfrec", repeated(folder, Path(scratch) / "more", 10), own["voxel"], runs=1)
    ratios = {key: own[key] / peer[key] for key in ("seconds", "process")}
    print(f"Time over Open3D's: {ratios['seconds']:.2f}; as processes {ratios['process']:.2f}.")
    print(f"Memory with ten times the frames: {more['megabytes'] / own['megabytes']:.2f} times as much.")


if __name__ == "__main__":
    main()
