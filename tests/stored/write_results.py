"""Write a tiny result of each kind from generated data: `python write_results.py FOLDER [KIND...]`.

Run it with the release whose format is to be kept. It uses only the commands.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image
from rasterio.transform import from_origin

from surfrec import Grid, Pinhole, priors
from surfrec.cameras import render

WAVE = "--dynamics wave:speed=1,damping=1,rate=0.1,length=5"
SMOOTH = "--prior matern:sigma=2,length=12,smoothness=1.5"
ROUGH = "--prior exponential:sigma=2,length=12"
COMMANDS = {
    "points": f"fuse points.xyz --cell 1 --noise 0.1 {ROUGH}",
    "complete": f"fuse wide.tif --noise 0.1 {SMOOTH}",
    "coarsened": f"fuse gappy.tif --noise 0.1 --max-nodes 150 {SMOOTH}",
    "offsets": f"fuse gappy.tif raised.tif --noise 0.1 --offsets {ROUGH}",
    "normals": "normals normals.npy --mask mask.png",
    "photometric": "photometric lit",
    "shading": "shading morning.tif evening.tif --sun 100,40 --sun 230,45 --start coarse.tif",
    "depth": "depth room --cell 0.05",
    "multiview": "multiview flight --cameras flight/poses.csv --intrinsics flight/K.txt --cell 2",
    "auto": "fuse gappy.tif",
    "tiled-smooth": f"fuse long.tif --noise 0.1 --tile 32 {SMOOTH}",
    "stereo-coarse": "stereo flight/0.png flight/1.png --calib calib.txt --cell 4",
    "tracked-gappy": "track ground.tif gappy.tif --times 0,1",
    "mercator": f"fuse mercator.tif --noise 0.1 {SMOOTH}",
    "aligned": "fuse raised.tif points.xyz --align --error shift=0 --noise 0.1",  # from format 2
    "tiled-aligned": f"fuse long.tif points.xyz --align --error shift=0 --noise 0.1 --tile 32 {ROUGH}",  # and this
    "solid": "depth room --cell 0.05 --voxel 0.06 --closed",  # and this
    "scanned": f"scan ground.tif --noise 0.1 {ROUGH}",
    "tracked-complete": f"track ground.tif later.tif --times 0,1 --noise 0.1 {WAVE}",
}


def write_raster(path, values, cell=1, south=0, crs=None):
    rows, columns = values.shape
    transform = from_origin(0, south + rows * cell, cell, cell)
    with rasterio.open(path, "w", "GTiff", columns, rows, 1, crs, transform, "float32") as file:
        file.write(values.astype("f4"), 1)


def write_image(path, values):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray((65535 * np.nan_to_num(values).clip(0, 1)).astype("u2")).save(path)


def write_inputs(folder):
    rng, site, grid = np.random.default_rng(0), Grid((64, 64)), Grid((16, 24))
    wide = priors.Matern(2, 12, 1.5).sample(site, seed=rng)
    ground = wide[:16, :24]

    def noisy(values):
        return rng.normal(values, 0.1)

    write_raster(folder / "wide.tif", noisy(wide))
    write_raster(folder / "long.tif", np.where(np.abs(np.arange(64) - 30) < 9, np.nan, noisy(wide[:8])))
    write_raster(folder / "ground.tif", noisy(ground))
    write_raster(folder / "later.tif", noisy(ground + 0.1))
    write_raster(folder / "raised.tif", noisy(ground + 3))
    write_raster(folder / "gappy.tif", np.where(rng.random(ground.shape) < 0.6, noisy(ground), np.nan))
    write_raster(folder / "coarse.tif", ground.reshape(4, 4, 6, 4).mean(axis=(1, 3)), 4)
    x, y = rng.uniform(0, 12, (2, 60))
    np.savetxt(folder / "points.xyz", np.column_stack([x, y, noisy(np.sin(x / 3) + y / 5)]), "%.3f")

    np.save(folder / "normals.npy", render.normals(ground))
    write_image(folder / "mask.png", np.hypot(*(np.indices(ground.shape).T - [8, 12]).T) < 10)
    lights = [(0.5 * np.cos(k), 0.5 * np.sin(k), 0.866) for k in range(6)]
    for k, light in enumerate(lights):
        write_image(folder / f"lit/{k}.png", render.lit(ground, light, albedo=0.8))
    np.savetxt(folder / "lit/light_directions.txt", lights)
    for name, sun in (("morning", (100, 40)), ("evening", (230, 45))):
        write_raster(folder / f"{name}.tif", render.sunlit(ground, grid, sun, albedo=0.3))

    paint = (0.5 + priors.Exponential(0.15, 3).sample(Grid((200, 200)), seed=rng)).clip(0, 1)
    matrix, table = np.array([[200, 0, 47.5], [0, 200, 47.5], [0, 0, 1]]), ["filename,x,y,z,omega,phi,kappa"]
    for k, east in enumerate((24, 32, 40)):
        pose = np.diag([1.0, -1, -1, 1])
        pose[:3, 3] = east, 32, 80
        photograph, depth = render.photograph(wide, site, paint, Pinhole(matrix, pose), (96, 96))
        write_image(folder / f"flight/{k}.png", photograph)
        table.append(f"{k},{east},32,80,0,0,0")
        write_image(folder / f"room/frame-{k}.depth.png", depth * 20 / 65535)  # a fiftieth of the size, in mm
        pose[:3, 3] /= 50
        np.savetxt(folder / f"room/frame-{k}.pose.txt", pose)
    (folder / "flight/poses.csv").write_text("\n".join(table))
    (folder / "calib.txt").write_text("cam0=[200 0 47.5; 0 200 47.5; 0 0 1]\nbaseline=8000\n")
    for name in ("flight/K.txt", "room/camera-intrinsics.txt"):
        np.savetxt(folder / name, matrix)
    write_raster(folder / "mercator.tif", noisy(wide), south=8_400_000, crs="EPSG:3857")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch))
        for kind in sys.argv[2:] or COMMANDS:
            words = [*COMMANDS[kind].split(), "-o", kind, "--no-pictures", "--quiet"]
            subprocess.run([sys.executable, "-m", "surfrec", *words], cwd=scratch, check=True)
            shutil.copytree(Path(scratch) / kind, Path(sys.argv[1]) / kind)
