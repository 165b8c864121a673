"""Incremental structure from motion by pycolmap (Schönberger and Frahm 2016), which starts the bundle adjustment."""

import os
import signal
import tempfile
import threading
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray, IntArray
from surfrec._progress import advance, in_steps, stage
from surfrec._threads import core_count
from surfrec.cameras.adjustment.image_block import LENS, ImageBlock, Observations
from surfrec.cameras.disk_cache import DiskCache, fingerprint
from surfrec.exceptions import InputError, option, warn
from surfrec.io.files import some_of
from surfrec.io.photographs.exif import Tags
from surfrec.io.photographs.features import (
    FeatureStore,
    bridging_pairs,
    detection_shape,
    match_descriptors,
    pairs_to_match,
)
from surfrec.io.photographs.image_folders import Masks

_USUAL_FOCAL = 1.2  # of the image's longer side, as COLMAP guesses one that is not tagged
_FIRM_PAIR = 60  # matches; with fewer, the mapper seldom gets from one photograph to the other
_TRACKS_IN_VIEW, _TRACKS_IN_PAIR = 400, 150  # at least. The mapper starts from a pair with a hundred
_NEARLY_ALL = 0.92  # of the firmly matched photographs, so that a set of a dozen or fewer must keep them all
_STILL = 0.25  # of a typical pair's matches that move by under a pixel, from which a backdrop is suspected
_LOOSE = -1  # in place of a model's number, for a photograph that is in none

Geometries = dict[tuple[int, int], Any]  # pycolmap's `TwoViewGeometry` of each pair of photographs


def structure_from_motion(
    paths: Sequence[Path], tags: Sequence[Tags], store: DiskCache, masks: Masks
) -> tuple[list[int], ImageBlock]:
    """Return the indices of the largest set of photographs that hold together, and their block.

    Features and the block stay in the `store`, and are used again for the same files.
    """
    folder = Path(os.path.commonpath([path.parent for path in paths]))
    pycolmap = _import_pycolmap(folder)
    features = FeatureStore(paths, masks, store)
    features.detect_missing()

    def solve() -> list[np.ndarray]:
        with tempfile.TemporaryDirectory(prefix="surfrec-") as scratch:
            tied = _write_matches(pycolmap, database := Path(scratch) / "matches.db", tags, features)
            models = _largest_first(_incremental_models(pycolmap, database, tags, tied))
        if not models:
            raise InputError(
                f"{folder}: no poses could be computed. The photographs must overlap, and be taken from different "
                "places."
            )
        model_of = np.full(len(paths), _LOOSE)
        for number, model in reversed(list(enumerate(models))):
            model_of[[image - 1 for image in model.reg_image_ids()]] = number
        return [model_of, *_block_of(models[0], tags).to_arrays()]

    model_of, *arrays = store.recall(f"poses-{fingerprint(*features.names)}", solve)
    _warn_of_the_rest([path.relative_to(folder).as_posix() for path in paths], model_of)
    return np.flatnonzero(model_of == 0).tolist(), ImageBlock.from_arrays(arrays)


def _import_pycolmap(folder: Path) -> Any:
    """Its logging takes over SIGTERM, to print a stack trace. Python's own handler is put back."""
    on_terminate = signal.getsignal(signal.SIGTERM)
    try:
        import pycolmap
    except ImportError:
        raise InputError(
            f"{folder}: no poses were found. Give {option('pose_file', flag='--cameras')}, or `pip install pycolmap` "
            "to compute them."
        ) from None
    if on_terminate is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, on_terminate)
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)
    return pycolmap


def _write_matches(pycolmap: Any, path: Path, tags: Sequence[Tags], features: FeatureStore) -> int:
    """Make COLMAP's database, and return how many photographs the largest firmly matched group has.

    The images are numbered from 1, and have the size at which features were found.
    """
    lenses = list(dict.fromkeys((each.lens, each.focal, each.shape) for each in tags))
    by_lens = [_camera(pycolmap, number, focal, shape) for number, (_, focal, shape) in enumerate(lenses, 1)]
    cameras = [by_lens[lenses.index((each.lens, each.focal, each.shape))] for each in tags]
    geometries = _verified_pairs(pycolmap, cameras, tags, features)
    pixels, tied = [features[index].pixels for index in range(len(tags))], _firm_groups(geometries, len(tags))
    _warn_if_backdrop_stays(geometries, pixels)
    _keep_longest_tracks(geometries, pixels)
    with pycolmap.Database.open(path) as database, pycolmap.DatabaseTransaction(database):
        for camera in by_lens:
            database.write_camera(camera, use_camera_id=True)
        for index, camera in enumerate(cameras):
            image = pycolmap.Image(name=str(index), camera_id=camera.camera_id, image_id=index + 1)
            database.write_image(image, use_image_id=True)
            database.write_keypoints(index + 1, features[index].pixels)
        for (first, second), geometry in geometries.items():
            database.write_two_view_geometry(first + 1, second + 1, geometry)
    return int(np.bincount(tied).max())


def _verified_pairs(pycolmap: Any, cameras: Sequence[Any], tags: Sequence[Tags], features: FeatureStore) -> Geometries:
    """Match the likely pairs, and then some more wherever those leave photographs apart from the rest."""
    verifying = pycolmap.TwoViewGeometryOptions()
    verifying.ransac.random_seed = 0

    def verified(pair: tuple[int, int]) -> Any:
        first, second = (features[index] for index in pair)
        matches = match_descriptors(first.descriptors, second.descriptors)
        ends = cameras[pair[0]], first.pixels, cameras[pair[1]], second.pixels
        return pycolmap.estimate_two_view_geometry(*ends, matches, verifying)

    pairs = pairs_to_match(tags, features)
    found = dict(zip(pairs, in_steps("matching features", verified, pairs), strict=True))
    if pairs := bridging_pairs(_firm_groups(found, len(tags)), found, features):
        found |= zip(pairs, in_steps("matching features", verified, pairs), strict=True)
    return {pair: geometry for pair, geometry in found.items() if len(geometry.inlier_matches)}


def _firm_groups(geometries: Geometries, count: int) -> IntArray:
    firm = [pair for pair, geometry in geometries.items() if len(geometry.inlier_matches) >= _FIRM_PAIR]
    return _components(np.reshape(firm, (-1, 2)), count)


def _warn_if_backdrop_stays(geometries: Geometries, pixels: Sequence[FloatArray]) -> None:
    def fraction_still(pair: tuple[int, int], matches: IntArray) -> float:
        moves = pixels[pair[0]][matches[:, 0]] - pixels[pair[1]][matches[:, 1]]
        return float(np.mean(np.linalg.norm(moves, axis=1) < 1))

    fractions = [fraction_still(pair, geometry.inlier_matches) for pair, geometry in geometries.items()]
    if fractions and np.median(fractions) > _STILL:
        warn(
            "much of the picture stays in place from one photograph to the next, as a backdrop does behind a "
            "turntable. That misleads the poses. Give masks that keep only the subject."
        )


def _keep_longest_tracks(geometries: Geometries, pixels: Sequence[FloatArray]) -> None:
    """Drop most matches of well tied photographs, as the mapper's time goes with their number.

    The longest track in each square of each photograph stays, and so do enough in every pair to hold it together.
    """
    if not geometries:
        return
    starts = np.cumsum([0, *map(len, pixels)])
    links = [geometry.inlier_matches + starts[list(pair)] for pair, geometry in geometries.items()]
    track_of = _components(np.vstack(links), starts[-1])
    views = np.repeat(np.arange(len(pixels)), np.diff(starts))
    is_kept = Observations(views, track_of, np.vstack(pixels)).longest_tracks(_TRACKS_IN_VIEW)
    lengths = np.bincount(track_of)
    for tracks in (track_of[link[:, 0]] for link in links):
        is_kept[tracks[np.lexsort((-lengths[tracks], ~is_kept[tracks]))[:_TRACKS_IN_PAIR]]] = True
    for link, geometry in zip(links, geometries.values(), strict=True):
        geometry.inlier_matches = geometry.inlier_matches[is_kept[track_of[link[:, 0]]]]


def _components(links: IntArray, count: int) -> IntArray:
    """Number the groups into which (links, 2) join this many things."""
    from scipy.sparse.csgraph import connected_components

    ends = links.astype(np.int64).T
    return connected_components(sparse.coo_array((np.ones(len(links)), ends), (count, count)), directed=False)[1]


def _camera(pycolmap: Any, number: int, focal: float | None, shape: tuple[int, int]) -> Any:
    rows, columns = detection_shape(shape)
    resized_focal = max(rows, columns) * (focal / max(shape) if focal else _USUAL_FOCAL)
    lens = [resized_focal, columns / 2, rows / 2, 0, 0]
    return pycolmap.Camera(
        camera_id=number, model="RADIAL", width=columns, height=rows, params=lens, has_prior_focal_length=bool(focal)
    )


def _incremental_models(pycolmap: Any, database: Path, tags: Sequence[Tags], tied: int) -> list[Any]:
    """Try in turn what of the lens may change, until a model holds nearly all the photographs that are `tied`.

    The adjustment refines all of it afterwards, within its priors. A flat site lets the focal length run off, so
    a tagged one is held, unless it is wrong. A subject that fills little of the frame lets the distortion run off.
    """
    options = pycolmap.IncrementalPipelineOptions(
        min_model_size=2, random_seed=0, extract_colors=False, num_threads=core_count()
    )
    options.triangulation.ignore_two_view_tracks = len(tags) > 3
    options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.4
    options.ba_global_max_refinements, options.ba_local_max_refinements = 2, 1
    options.ba_global_function_tolerance = options.ba_local_function_tolerance = 1e-3
    best: list[Any] = []
    focals = (False, True) if all(each.focal for each in tags) else (True,)
    for frees_focal, frees_distortion in product(focals, (True, False)):
        options.ba_refine_focal_length = options.mapper.abs_pose_refine_focal_length = frees_focal
        options.ba_refine_extra_params = options.mapper.abs_pose_refine_extra_params = frees_distortion
        with stage("structure from motion", len(tags)):
            folders = database.parent, database.with_name("models")
            found = list(
                pycolmap.incremental_mapping(database, *folders, options, next_image_callback=advance).values()
            )
        best = max(best, found, key=lambda models: max((each.num_reg_images() for each in models), default=0))
        if any(each.num_reg_images() >= _NEARLY_ALL * tied for each in best):
            break
    return best


def _largest_first(models: list[Any]) -> list[Any]:
    return sorted(models, key=lambda model: -model.num_reg_images())


def _warn_of_the_rest(names: list[str], model_of: np.ndarray) -> None:
    for number in np.unique(model_of[model_of > 0]):
        apart = [names[index] for index in np.flatnonzero(model_of == number)]
        warn(f"left out, as they show another place than the rest: {some_of(apart)}. Give them a folder of their own.")
    if loose := [names[index] for index in np.flatnonzero(model_of == _LOOSE)]:
        warn(
            f"left out, as they match no other photograph well enough: {some_of(loose)}. They may be blurred or stray."
        )


def _block_of(model: Any, tags: Sequence[Tags]) -> ImageBlock:
    """Return a model in the photographs' own pixels, whose centres are whole numbers where COLMAP has halves."""
    images = [model.images[number] for number in sorted(model.reg_image_ids())]
    shapes = [tags[image.image_id - 1].shape for image in images]
    enlargement = np.array([np.divide(shape, detection_shape(shape))[::-1] for shape in shapes])
    numbers, firsts, lens_of = np.unique([image.camera_id for image in images], return_index=True, return_inverse=True)
    lenses = np.zeros((len(numbers), len(LENS)))
    lenses[:, :5] = [model.cameras[number].params for number in numbers]
    lenses[:, 0] *= enlargement[firsts].mean(axis=1)
    lenses[:, 1:3] = lenses[:, 1:3] * enlargement[firsts] - 0.5
    poses = np.linalg.inv([np.vstack([image.cam_from_world().matrix(), [0, 0, 0, 1]]) for image in images])
    seen = np.array(
        [
            (view, each.point3D_id, *each.xy)
            for view, image in enumerate(images)
            for each in image.get_observation_points2D()
        ]
    )
    views, (numbers, points) = seen[:, 0].astype(int), np.unique(seen[:, 1].astype(int), return_inverse=True)
    positions = np.array([model.point3D(number).xyz for number in numbers])
    return ImageBlock(
        poses, lenses, lens_of, positions, Observations(views, points, seen[:, 2:] * enlargement[views] - 0.5)
    )
