"""Tie bare photographs together, by pycolmap. That is a first guess, which the adjustment then holds to the tags."""

import hashlib
import os
import shutil
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._progress import stage
from surfrec.cameras.bundle.block import LENS, Block, Sightings
from surfrec.errors import InputError, warn
from surfrec.geometry.crs import WGS84, transformed, utm_zone
from surfrec.io.files import some_of
from surfrec.io.images.pixels import stored_shape
from surfrec.io.photographs.masks import stored_mask
from surfrec.io.photographs.tags import Tags

_SIDE = 1600  # pixels, at most, of the images in which features are found
_FEATURES = 4096
_ALL_PAIRS, _ALL_PAIRS_WITHOUT_GPS = 16, 80  # photographs, up to which each is matched with every other
_NEAREST = 10  # by GPS, with which each of more is matched
_NEXT, _NEXT_WITHOUT_GPS = (1, 2), (1, 2, 3, 4, 6, 8, 12, 16, 32, 64)  # and those so far on in the order of names


def tie_together(
    paths: Sequence[Path], tags: Sequence[Tags], work: Path, masks: Mapping[Path, Path]
) -> tuple[list[int], Block]:
    """Return the indices of the largest set of photographs that hold together, and their block.

    What is finished stays in `work`, and is used again for the same files.
    """
    folder = Path(os.path.commonpath([path.parent for path in paths]))
    try:
        import pycolmap
    except ImportError:
        raise InputError(
            f"{folder}: no poses were found. Give --cameras, or `pip install pycolmap` to compute them."
        ) from None
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)
    names = [path.relative_to(folder).as_posix() for path in paths]
    files = [*zip(names, paths, strict=True), *((mask.name, mask) for mask in masks.values())]
    states = [(name, path.stat().st_size, path.stat().st_mtime_ns) for name, path in files]
    work = work / f"poses-{hashlib.sha256(repr(states).encode()).hexdigest()[:12]}"
    if not (models := work / "models").exists():
        _solve(pycolmap, _matched(pycolmap, folder, names, tags, work, masks), folder, tags, models)
    found = sorted(map(pycolmap.Reconstruction, sorted(models.iterdir())), key=lambda each: -each.num_reg_images())
    if not found:
        raise InputError(
            f"{folder}: no poses could be computed. The photographs must overlap, and be taken from different places."
        )
    _warn_of_the_rest(names, [{each.images[k].name for k in each.reg_image_ids()} for each in found])
    return _block_of(found[0])


def pairs_to_match(tags: Sequence[Tags]) -> list[tuple[int, int]]:
    """Return pairs of indices. Their number grows only as that of the photographs does."""
    from scipy.spatial import KDTree

    count, placed = len(tags), [index for index, each in enumerate(tags) if each.place]
    has_gps = len(placed) > _NEAREST and len({tags[index].place for index in placed}) > count / 2
    if count <= (_ALL_PAIRS if has_gps else _ALL_PAIRS_WITHOUT_GPS):
        return list(combinations(range(count), 2))
    pairs = {
        (k, (k + step) % count)
        for k in range(count)
        for step in (_NEXT if has_gps and tags[k].place else _NEXT_WITHOUT_GPS)
    }
    if has_gps:
        longitude, latitude, altitude = np.transpose([each.place for each in tags if each.place])
        places = np.column_stack(
            [*transformed(WGS84, utm_zone(longitude[0], latitude[0]), longitude, latitude), altitude]
        )
        nearest = KDTree(places).query(places, _NEAREST + 1)[1]
        pairs |= {(placed[own], placed[other]) for own, others in enumerate(nearest) for other in others}
    return sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})


def _matched(
    pycolmap: Any, folder: Path, names: list[str], tags: Sequence[Tags], work: Path, masks: Mapping[Path, Path]
) -> Path:
    """Return the database of features and their matches. pycolmap skips the pairs that it holds already."""
    database, draft = work / "features.db", work / "unfinished.db"
    if not database.exists():
        shutil.rmtree(work, ignore_errors=True)
        work.mkdir(parents=True)
        extraction = pycolmap.FeatureExtractionOptions(max_image_size=_SIDE)
        extraction.sift.max_num_features = _FEATURES
        by_lens, masking = defaultdict(list), _masks_for_colmap(folder, names, masks, work / "masks")
        for name, each in zip(names, tags, strict=True):
            by_lens[each.lens, each.focal, each.shape].append(name)
        with stage("finding features"):
            for (_, focal, (rows, columns)), group in by_lens.items():
                lens = f"{focal},{columns / 2},{rows / 2},0,0" if focal else ""
                reading = pycolmap.ImageReaderOptions(camera_model="RADIAL", camera_params=lens, **masking)
                options = {"reader_options": reading, "extraction_options": extraction}
                if pycolmap.__version__.startswith("3."):  # there this argument overrides the reader's
                    options["camera_model"] = reading.camera_model
                pycolmap.extract_features(draft, folder, group, camera_mode=pycolmap.CameraMode.SINGLE, **options)
        _number_images(pycolmap, draft, names)
        draft.replace(database)
    with stage("matching features"):
        (listed := work / "pairs.txt").write_text("".join(f"{a} {b}\n" for a, b in pairs_to_match(tags)))
        verifying = pycolmap.TwoViewGeometryOptions()
        verifying.ransac.random_seed = 0
        if hasattr(pycolmap, "match_image_pairs"):
            pairing = pycolmap.ImportedPairingOptions(match_list_path=listed)
            pycolmap.match_image_pairs(database, pairing_options=pairing, verification_options=verifying)
        else:  # pycolmap 3 takes no list
            pycolmap.match_exhaustive(database, verification_options=verifying)
    return database


def _masks_for_colmap(folder: Path, names: list[str], masks: Mapping[Path, Path], copies: Path) -> dict[str, str]:
    """Return the reader's option for them. On a turntable, the backdrop's features say that the camera never moved."""
    from PIL import Image

    unmasked = []
    for name in names:
        (copies / name).parent.mkdir(parents=True, exist_ok=True)
        if (inside := stored_mask(folder / name, masks.get(folder / name))) is None:
            unmasked.append(name)
        else:
            Image.fromarray(inside * np.uint8(255)).save(copies / f"{name}.png", compress_level=1)
    if unmasked == names:
        return {}
    for name in unmasked:  # COLMAP would skip it
        Image.new("L", stored_shape(folder / name)[::-1], 255).save(copies / f"{name}.png", compress_level=1)
    return {"mask_path": str(copies)}


def _number_images(pycolmap: Any, database: Path, names: list[str]) -> None:
    """A list of pairs cannot hold a name with a space, so each image is called by its index."""
    with pycolmap.Database.open(database) as opened:
        for image in opened.read_all_images():
            image.name = str(names.index(image.name))
            opened.update_image(image)


def _solve(pycolmap: Any, database: Path, folder: Path, tags: Sequence[Tags], models: Path) -> None:
    """Try in turn what of the lens may change. The adjustment refines all of it afterwards, within its priors.

    A flat site lets the focal length run off, so a tagged one is held, unless it is wrong. A subject that fills
    little of the frame lets the distortion run off.
    """
    options = pycolmap.IncrementalPipelineOptions(min_model_size=2, random_seed=0, extract_colors=False)
    options.triangulation.ignore_two_view_tracks = len(tags) > 3
    options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.4
    options.ba_global_max_refinements, options.ba_local_max_refinements = 2, 1
    draft = models.with_name("unfinished")
    best: list[Any] = []
    focals = (False, True) if all(each.focal for each in tags) else (True,)
    for frees_focal, frees_distortion in product(focals, (True, False)):
        options.ba_refine_focal_length = options.mapper.abs_pose_refine_focal_length = frees_focal
        options.ba_refine_extra_params = options.mapper.abs_pose_refine_extra_params = frees_distortion
        with stage("solving for the poses"):
            found = list(pycolmap.incremental_mapping(database, folder, models.with_name("tried"), options).values())
        best = max(best, found, key=lambda models: max((each.num_reg_images() for each in models), default=0))
        sizes = [each.num_reg_images() for each in best]
        if sum(size for size in sizes if size >= len(tags) / 4) >= 0.75 * len(tags):  # scraps are no success
            break
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    for number, model in enumerate(best):
        (draft / str(number)).mkdir()
        model.write(draft / str(number))
    draft.replace(models)


def _warn_of_the_rest(names: list[str], models: list[set[str]]) -> None:
    for model in models[1:]:
        if apart := [names[k] for k in sorted(map(int, model - models[0]))]:
            warn(
                f"left out, as they show another place than the rest: {some_of(apart)}. "
                "Give them a folder of their own."
            )
    if loose := [name for k, name in enumerate(names) if not any(str(k) in model for model in models)]:
        warn(
            f"left out, as they match no other photograph well enough: {some_of(loose)}. They may be blurred or stray."
        )


def _block_of(model: Any) -> tuple[list[int], Block]:
    images = sorted((model.images[number] for number in model.reg_image_ids()), key=lambda image: int(image.name))
    lens_numbers, lens_of = np.unique([image.camera_id for image in images], return_inverse=True)
    lenses = np.zeros((len(lens_numbers), len(LENS)))
    lenses[:, :5] = [model.cameras[number].params for number in lens_numbers]
    lenses[:, 1:3] -= 0.5  # COLMAP's pixel centres are at halves
    poses = np.linalg.inv([np.vstack([image.cam_from_world().matrix(), [0, 0, 0, 1]]) for image in images])
    seen = np.array(
        [
            (view, each.point3D_id, *each.xy)
            for view, image in enumerate(images)
            for each in image.points2D
            if each.has_point3D()
        ]
    )
    numbers, points = np.unique(seen[:, 1].astype(int), return_inverse=True)
    positions = np.array([model.points3D[number].xyz for number in numbers])
    sightings = Sightings(seen[:, 0].astype(int), points, seen[:, 2:] - 0.5)
    return [int(image.name) for image in images], Block(poses, lenses, lens_of, positions, sightings)
