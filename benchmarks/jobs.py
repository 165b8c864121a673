"""Measure what whole jobs cost: the time, the memory and the disk of `surfrec multiview`, with its pictures.

python benchmarks/jobs.py FOLDER... --quality draft normal high
"""

import argparse
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import product
from pathlib import Path

from timing import command

_POLL = 2.0  # seconds between looks at the disk


def gigabytes_in(folder: Path) -> float:
    total = 0
    with suppress(FileNotFoundError):  # a running job removes its drafts
        for path in folder.rglob("*"):
            total += path.stat().st_size
    return total / 1e9


def job(photographs: Path, quality: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(1) as pool:
        result, peak = Path(scratch) / "result", 0.0
        words = "multiview", photographs, "--quality", quality
        running = pool.submit(command, *words, result=result, settings={"TMPDIR": scratch}, pictures=True)
        while not wait([running], _POLL).done:
            peak = max(peak, gigabytes_in(Path(scratch)))
        figures, timings = running.result(), json.loads((result / "summary.json").read_text("utf-8"))["timings"]
        disk = {"result GB": gigabytes_in(result), "work GB": gigabytes_in(result.with_suffix(".work"))}
    return figures | disk | {"peak disk GB": max(peak, sum(disk.values()))} | timings


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--quality", nargs="+", default=["normal"], choices=["draft", "normal", "high"])
    arguments = parser.parse_args()
    for folder, quality in product(arguments.folders, arguments.quality):
        found = ", ".join(f"{key} {value:.3g}" for key, value in job(folder, quality).items())
        print(f"{folder}, {quality}: {found}", flush=True)
