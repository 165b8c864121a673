"""`solid.npz`: what a solid knows. Its mesh is found again from that."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from surfrec.cameras.posed.pose_error import PoseError
from surfrec.io.results.archive import read_arrays, understanding, write_arrays
from surfrec.solids.blocks import SIDE, VOXELS, keys_of, places_of
from surfrec.solids.knowledge import COLOUR_SUMS, SEEN_THROUGH, WEIGHT, Setting, SolidKnowledge

SOLID_STORE = "solid.npz"
_VECTORS = ("origin", "up", "front", "stations")


def write_solid_knowledge(path: Path, known: SolidKnowledge, *, is_closed: bool) -> None:
    """Only the voxels that were measured have their sums stored."""
    is_measured = known.sums[..., WEIGHT] > 0
    header = {
        "setting": vars(known.setting) | {name: getattr(known.setting, name).tolist() for name in _VECTORS},
        "block_side": SIDE,
        "closed": is_closed,
        "sources": list(known.sources),
        "pose_errors": [each.to_record() for each in known.pose_errors],
    }
    arrays = {
        "blocks": places_of(known.blocks).astype(np.int32),
        "directions": known.directions,
        "measured": np.packbits(is_measured, axis=1),
        "sums": known.sums[..., :SEEN_THROUGH][is_measured],
        "seen_through": known.sums[..., SEEN_THROUGH].astype(np.uint32),
    }
    write_arrays(path, header, arrays | ({} if known.colours is None else {"colours": known.colours[is_measured]}))


def read_solid_knowledge(path: Path) -> tuple[SolidKnowledge, bool]:
    """Return it, and whether the solid was closed."""
    header, arrays = read_arrays(path)
    with understanding(path):
        written = header["setting"]
        setting = Setting(**written | {name: np.array(written[name], float) for name in _VECTORS})
        blocks = keys_of(arrays["blocks"].astype(np.int64))
        is_measured = np.unpackbits(arrays["measured"], axis=1).astype(bool)
        if is_measured.shape != (len(blocks), VOXELS) or (np.diff(blocks) <= 0).any() or not setting.voxel > 0:
            raise ValueError("its blocks do not fit together")
        known = SolidKnowledge.empty(setting).enlarged(blocks, with_colours="colours" in arrays)
        known.sums[..., :SEEN_THROUGH][is_measured] = arrays["sums"]
        known.sums[..., SEEN_THROUGH], known.directions[:] = arrays["seen_through"], arrays["directions"]
        if known.colours is not None:
            known.colours[is_measured] = arrays["colours"].reshape(-1, COLOUR_SUMS)
        pose_errors = [PoseError.from_record(each) for each in header["pose_errors"]]
        return replace(known, sources=list(header["sources"]), pose_errors=pose_errors), bool(header["closed"])
