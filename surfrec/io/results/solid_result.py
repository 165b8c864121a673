"""A solid in a result folder, alone or beside a height field."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import surfrec
from surfrec._progress import stage
from surfrec._threads import meanwhile
from surfrec.cameras.adjustment.scale_bars import scale_record
from surfrec.engine.posterior.error_budget import describe_budget
from surfrec.exceptions import InputError
from surfrec.io.exports.solid_export import export_mesh
from surfrec.io.results.archive import FORMAT_VERSION
from surfrec.io.results.folder import SUMMARY, copy_from_result, read_summary, replacing, write_summary
from surfrec.io.results.solid_npz import SOLID_STORE, read_solid_store, read_stored_mesh, write_solid_store
from surfrec.solids.fused_solid import FusedSolid
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import budget_of_mesh

SOLID_FILES = (SOLID_STORE, "mesh.ply")
_PICTURES = ("preview.png", "report.html")


def has_solid(folder: Path) -> bool:
    return (folder / SOLID_STORE).is_file()


def means_solid(folder: Path, shape: str) -> bool:
    """Tell whether a `shape` of auto, field or solid picks a folder's solid. Auto does if there is one."""
    return shape == "solid" or (shape == "auto" and has_solid(folder))


def load_solid(path: Path, *, closed: bool = False) -> FusedSolid:
    """Open a stored solid. With `closed` it is watertight, even if it was stored open."""
    knowledge, was_closed, mesh = read_solid_store(_store_of(path))
    return FusedSolid(knowledge, is_closed=was_closed or closed, mesh=None if closed and not was_closed else mesh)


def load_mesh(path: Path) -> SolidMesh:
    return read_stored_mesh(_store_of(path)) or load_solid(path).mesh


def _store_of(path: Path) -> Path:
    if path.suffix == ".npz" and not path.is_dir():
        return path
    read_summary(path)  # which refuses what is no result
    if not has_solid(path):
        raise InputError(f"{path}: it holds no solid. Make one with `surfrec multiview --shape solid`, or `Solid`.")
    return path / SOLID_STORE


def write_solid(draft: Path, solid: FusedSolid) -> dict[str, Any]:
    """Write the `SOLID_FILES`, and return what the summary says of them."""
    mesh, setting = solid.mesh, solid.knowledge.setting
    with (
        stage("writing the solid"),
        meanwhile(lambda: write_solid_store(draft / SOLID_STORE, solid.knowledge, mesh)),
    ):
        export_mesh(mesh, draft / SOLID_FILES[1])
    return {
        "voxel": setting.voxel,
        "unit": setting.unit,
        "vertices": len(mesh.points),
        "faces": len(mesh.faces),
        "closed": solid.is_closed,
        "inferred_share": mesh.inferred_fraction,
        "median_sigma": float(np.median(mesh.sigma)),
        "median_shape_sigma": float(np.median(mesh.shape_sigma[~mesh.inferred])),
        "sources": [dict(source) for source in solid.knowledge.sources],
        "error_budget": describe_budget(budget_of_mesh(mesh)),
        "photographs": len(mesh.photographs),
        "scale": scale_record(mesh.pose_errors),
    }


def save_solid(
    folder: Path, solid: FusedSolid, add_files: Callable[[Path], None] | None, facts: dict[str, Any] | None = None
) -> None:
    """A height field that is there stays. Any `facts` go into the summary, and `add_files` may add to the draft."""
    with replacing(folder) as draft:
        summary = read_summary(folder) if (folder / SUMMARY).exists() else {}
        copy_from_result(folder, draft, lambda name: name not in (*SOLID_FILES, *_PICTURES))
        head = {"surfrec": surfrec.__version__, "format_version": FORMAT_VERSION, "unit": solid.knowledge.setting.unit}
        summary = summary if "grid" in summary else {}  # one of a solid alone may be in another unit
        write_summary(draft, head | summary | (facts or {}) | {"solid": write_solid(draft, solid)})
        if add_files:
            add_files(draft)
