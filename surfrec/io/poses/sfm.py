"""Poses for bare photographs, by pycolmap."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from surfrec._progress import stage
from surfrec.errors import InputError, warn
from surfrec.io.poses.colmap import read_model
from surfrec.io.poses.geodesy import fit_to_gps, gps_of
from surfrec.io.poses.poses import Poses

_SIDE = 1600  # pixels, at most, of the images in which features are found
_FEATURES = 4096
_EXHAUSTIVE = 80  # photographs; more are matched in the order of their names


def solve_poses(paths: Sequence[Path], model: Path) -> Poses:
    """Run structure from motion, and leave COLMAP's model in a new folder."""
    try:
        import pycolmap
    except ImportError:
        raise InputError(
            f"{paths[0].parent}: no poses were found. Give --cameras, or `pip install pycolmap` to compute them."
        ) from None
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)
    folder = Path(os.path.commonpath([path.parent for path in paths]))
    names = [path.relative_to(folder).as_posix() for path in paths]
    extraction = pycolmap.FeatureExtractionOptions(max_image_size=_SIDE)
    extraction.sift.max_num_features = _FEATURES
    with tempfile.TemporaryDirectory(prefix="surfrec-") as scratch:
        database = Path(scratch) / "features.db"
        with stage("finding features"):
            pycolmap.extract_features(database, folder, names, extraction_options=extraction)
        with stage("matching features"):
            (pycolmap.match_exhaustive if len(paths) <= _EXHAUSTIVE else pycolmap.match_sequential)(database)
        with stage("solving for the poses"):
            options = pycolmap.IncrementalPipelineOptions(min_model_size=2, random_seed=0)
            options.triangulation.ignore_two_view_tracks = len(paths) > 3
            found = pycolmap.incremental_mapping(database, folder, scratch, options)
    if not found:
        raise InputError(
            f"{folder}: no poses could be computed. The photographs must overlap, and be taken from different places."
        )
    model.mkdir()
    max(found.values(), key=lambda each: each.num_reg_images()).write(model)
    return read_model(model)._replace(kind="computed model", written=None)


def placed_by_gps(poses: Poses, shot_of: Mapping[Path, int]) -> Poses:
    """On the map if the photographs' GPS fixes that."""
    known = [(poses.shots[index].camera.centre, place) for path, index in shot_of.items() if (place := gps_of(path))]
    fit = fit_to_gps(np.array([each[0] for each in known]), np.array([each[1] for each in known]))
    if fit is None:
        cause = "lie too nearly on a line or a point" if len(known) >= 3 else "are missing"
        warn(f"the scale and position are the model's own, and may be arbitrary: GPS positions {cause}.")
        return poses
    warn(f"the scale and position come from GPS, which fits to {fit[2]:.2g} m. Sigma does not include that error.")
    return poses.moved(*fit[:2])
