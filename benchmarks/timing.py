"""What the benchmarks of speed share: clocks, and the peer that image cameras are held against."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from os import environ
from pathlib import Path

MOTORCYCLE = 0.3705  # megapixels
# A child's peak memory starts from its parent's, so a small process stands between.
_METER = (
    "import resource as r, subprocess as s, sys;"
    "s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
)


def best(work: Callable[[], object], runs: int = 3) -> float:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def command(
    *words: object,
    runs: int = 1,
    result: Path | None = None,
    settings: Mapping[str, str] | None = None,
    pictures: bool = False,
) -> dict[str, float]:
    """Return the seconds and the peak memory of a surfrec command, with any `settings` in its environment."""
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        words = (*words, "-o", result or f"{folder}/r", "-q", *([] if pictures else ["--no-pictures"]))
        line = [sys.executable, "-S", "-c", _METER, sys.executable, "-m", "surfrec", *map(str, words)]
        environment = {**environ, **(settings or {})}
        seconds = best(lambda: peaks.append(subprocess.check_output(line, env=environment)), runs)
    return {"seconds": seconds, "GB": int(peaks[-1]) / 2**20}


def opencv_seconds() -> float:
    """Time SGBM + WLS on the motorcycle pair, which has `MOTORCYCLE` megapixels."""
    import cv2
    from skimage.data import stereo_motorcycle

    left, right, _ = stereo_motorcycle()

    def theirs() -> object:
        matcher = cv2.StereoSGBM_create(0, 80, 5, 600, 2400)
        back = cv2.ximgproc.createRightMatcher(matcher).compute(right, left)
        return cv2.ximgproc.createDisparityWLSFilter(matcher).filter(matcher.compute(left, right), left, None, back)

    return best(theirs, 5)
