"""The photographs that a result keeps for its texture: in `solid.npz`, or for a height field in `photographs.npz`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.cameras.mvs.kept_photographs import Photograph
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.results.archive import read_arrays, understanding, write_arrays
from surfrec.io.results.folder import PHOTOGRAPHS


def packed_photographs(photographs: Sequence[Photograph], prefix: str = "") -> tuple[list[Any], dict[str, np.ndarray]]:
    """Return a record of each for an archive's header, and their arrays, whose names begin with a prefix."""
    records, arrays = [], {}
    for number, each in enumerate(photographs):
        lens = {"matrix": each.camera.matrix.tolist(), "pose": each.camera.pose.tolist()}
        records.append(lens | {"distortion": each.camera.distortion, "shape": each.shape, "depth": each.typical_depth})
        arrays[f"{prefix}jpeg_{number}"] = np.frombuffer(each.jpeg, np.uint8)
        arrays[f"{prefix}depths_{number}"] = each.depths
    return records, arrays


def unpacked_photographs(
    records: Sequence[Mapping[str, Any]], arrays: Mapping[str, np.ndarray], prefix: str = ""
) -> list[Photograph]:
    return [
        Photograph(
            arrays[f"{prefix}jpeg_{number}"].tobytes(),
            (int(each["shape"][0]), int(each["shape"][1])),
            Pinhole(each["matrix"], each["pose"], tuple(each["distortion"])),
            arrays[f"{prefix}depths_{number}"],
            float(each["depth"]),
        )
        for number, each in enumerate(records)
    ]


def write_photographs(folder: Path, photographs: Sequence[Photograph]) -> None:
    records, arrays = packed_photographs(photographs)
    write_arrays(folder / PHOTOGRAPHS, {"photographs": records}, arrays)


def is_map_of_site(folder: Path) -> bool:
    """Tell whether a result's height field comes before any solid beside it. Only then does it keep photographs."""
    return (folder / PHOTOGRAPHS).exists()


def read_photographs(folder: Path) -> list[Photograph]:
    """Return those of a result's height field, if it has any."""
    if not (path := folder / PHOTOGRAPHS).exists():
        return []
    header, arrays = read_arrays(path)
    with understanding(path):
        return unpacked_photographs(header["photographs"], arrays)
