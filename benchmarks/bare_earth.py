"""Time `surfrec ground` beside `surfrec fuse`, and judge it on generated landscapes that it was not fitted to.

python benchmarks/bare_earth.py [accuracy] [million] [ten-million]
"""

import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import laspy
import numpy as np
from landscapes import surveyed_landscape

from surfrec import InputError, cameras, measure, reconstruct
from surfrec.cameras.bare_earth.ground_features import GROUND

SEEDS = range(500, 540)


def accuracy():
    """Sigma is judged at the places of all returns, so also beneath roofs and trees."""
    rows = []
    for seed in SEEDS:
        points, classes, terrain = surveyed_landscape(seed, count=15_000)
        try:
            ground = cameras.Ground(cameras.Points(*points.T, unit="m"))
        except InputError as error:
            print(f"landscape {seed}, of which {np.mean(classes == GROUND):.0%} is ground: {error}")
            continue
        mean, sigma = reconstruct(ground).at(*points[:, :2].T)
        parts = [measure.compare(mean[own], sigma[own], terrain[own]) for own in (classes == GROUND, classes != GROUND)]
        wrong = np.mean((ground.probability > 0.5) != (classes == GROUND))
        rows.append([wrong, *(figure for part in parts for figure in (part.coverage, part.crps))])
    wrong, *figures = np.mean(rows, axis=0)
    print(f"{len(rows)} landscapes: {wrong:.1%} of the points are in the wrong class")
    print("on the ground: 95% intervals hold {:.1%}, CRPS {:.2f} m; beneath objects: {:.1%}, {:.2f} m".format(*figures))


def timed(*words):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "surfrec", *map(str, words), "--no-pictures", "--quiet"], check=True)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6


def write_cloud(path, millions):
    """Mirror one landscape of a million points, a metre apart, into a larger one."""
    points = surveyed_landscape(502, count=10**6, spacing=1.0, is_dsm=False).points
    sizes, header = np.ptp(points[:, :2], axis=0), laspy.LasHeader(version="1.4", point_format=6)
    header.scales = [0.001] * 3
    with laspy.open(path, "w", header=header) as file:
        for place in (np.array(divmod(number, 2)) for number in range(millions)):
            cloud = laspy.ScaleAwarePointRecord.zeros(len(points), header=header)
            cloud.x, cloud.y = (np.where(place % 2, sizes - points[:, :2], points[:, :2]) + place * sizes).T
            cloud.z = points[:, 2]
            file.write_points(cloud)
    return millions * len(points)


def pace(millions, *commands):
    with tempfile.TemporaryDirectory() as folder:
        count = write_cloud(cloud := Path(folder, "cloud.laz"), millions)
        for command in commands:
            with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:  # so that each has a peak of its own
                job = pool.submit(timed, command, cloud, "--crs", "EPSG:32633", "-o", Path(folder, command))
            print("{} of {:,} points: {:.0f} s, {:.1f} GB".format(command, count, *job.result()), flush=True)


CASES = {"accuracy": accuracy, "million": lambda: pace(1, "fuse", "ground"), "ten-million": lambda: pace(10, "ground")}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        CASES[name]()
