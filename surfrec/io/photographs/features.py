"""SIFT features of photographs (Lowe 2004), the pairs that are worth matching, and their matches."""

import tempfile
from collections.abc import Collection, Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._progress import in_steps, steps
from surfrec._threads import core_count, in_parallel
from surfrec.cameras.disk_cache import DiskCache, fingerprint
from surfrec.geometry.crs import WGS84, transformed, utm_zone
from surfrec.io.images.pixels import read_grey, stored_shape
from surfrec.io.photographs.exif import Tags
from surfrec.io.photographs.image_folders import Masks, stored_mask

_SIDE = 2000  # pixels, of the images in which features are found. Twice that takes three times as long
_MAX_FEATURES = 4096
_MIN_CONTRAST = 0.003  # half of COLMAP's default, which leaves a bare field too few features
_BATCH = 4  # photographs for each core, between two progress reports
_DESCRIPTOR_LENGTH = 512  # as COLMAP scales them to bytes
_ROWS_AT_ONCE = 256  # of the matrix of all cosines, which then stay in the processor's cache
_RATIO, _FARTHEST = 0.8, 0.7  # COLMAP's limits on a match: against the second best, and in radians

_ALL_PAIRS = 12  # photographs, up to which each is matched with every other
_NEAREST = 10  # by GPS or by appearance, with which each of more is matched
_MIN_SPREAD = 15.0  # metres from their middle, within which GPS positions may be mere scatter
_COARSE_FEATURES = 400  # the largest of a photograph, which tell whether a pair is worth matching (Wu 2013)


class Features(NamedTuple):
    """Those of one photograph, the largest first. `pixels` count from the corner of an image of `detection_shape`."""

    pixels: FloatArray
    descriptors: np.ndarray


def detection_shape(shape: tuple[int, int]) -> tuple[int, int]:
    """Return the size at which a photograph's features are found. A small one is doubled, as Lowe does."""
    factor = min(_SIDE / max(shape), 2)
    return max(round(factor * shape[0]), 1), max(round(factor * shape[1]), 1)


class FeatureStore:
    """The features of some photographs. They wait in a `store`, where any later run finds them again."""

    def __init__(self, paths: Sequence[Path], masks: Masks, store: DiskCache) -> None:
        self._paths, self._masks, self._store = paths, masks, store
        states = [[_state_of(each) for each in (path, masks.get(path)) if each is not None] for path in paths]
        self.names = [f"features-{fingerprint(repr(state))}" for state in states]

    def __getitem__(self, index: int) -> Features:
        return Features(*self._store.recall(self.names[index], lambda: self._detect([index])[0]))

    def detect_missing(self) -> None:
        missing = [index for index, name in enumerate(self.names) if not self._store.has(name)]
        size = _BATCH * core_count()
        batches = (self._detect(missing[first : first + size]) for first in range(0, len(missing), size))
        found = (features for batch in batches for features in batch)
        for index, features in zip(steps("finding features", missing), found, strict=True):
            self._store.keep(self.names[index], features)

    def _detect(self, indices: Sequence[int]) -> list[Features]:
        """pycolmap uses several cores only on files, so the resized photographs pass through a folder."""
        import pycolmap
        from PIL import Image

        def write_resized(index: int) -> None:
            path = self._paths[index]
            Image.fromarray(read_grey(path, detection_shape(stored_shape(path)))).save(images / f"{index}.pgm")

        options = pycolmap.FeatureExtractionOptions(num_threads=core_count())
        options.sift.first_octave, options.sift.peak_threshold = 0, _MIN_CONTRAST
        options.sift.max_num_features, options.sift.max_num_orientations = _MAX_FEATURES, 1
        with tempfile.TemporaryDirectory(prefix="surfrec-") as scratch:
            (images := Path(scratch) / "images").mkdir()
            in_parallel(write_resized, indices)
            pycolmap.extract_features(database := Path(scratch) / "features.db", images, extraction_options=options)
            with pycolmap.Database.open(database) as opened:
                by_name = {image.name: image.image_id for image in opened.read_all_images()}
                numbers = [by_name[f"{index}.pgm"] for index in indices]
                found = [(opened.read_keypoints(each), opened.read_descriptors(each).data.copy()) for each in numbers]
        return [self._on_subject(index, *each) for index, each in zip(indices, found, strict=True)]

    def _on_subject(self, index: int, keypoints: FloatArray, descriptors: np.ndarray) -> Features:
        """Drop the features outside any mask. On a turntable, the backdrop's would say that the camera never moved."""
        path, keypoints = self._paths[index], keypoints.reshape(-1, 6)
        kept = np.argsort(-np.hypot(keypoints[:, 2], keypoints[:, 4]), kind="stable")
        if (inside := stored_mask(path, self._masks.get(path))) is not None:
            places = keypoints[kept, 1::-1] / detection_shape(inside.shape) * inside.shape
            kept = kept[inside[tuple(places.astype(int).clip(0, np.subtract(inside.shape, 1)).T)]]
        return Features(keypoints[kept, :2], descriptors.reshape(-1, 128)[kept])


def _state_of(source: Path | BoolArray) -> object:
    if isinstance(source, Path):
        return source.name, source.stat().st_size, source.stat().st_mtime_ns
    return fingerprint(source)


def pairs_to_match(tags: Sequence[Tags], features: FeatureStore) -> list[tuple[int, int]]:
    """Return pairs of indices: those that follow each other, and each photograph with its nearest."""
    count, placed = len(tags), [index for index, each in enumerate(tags) if each.place]
    if count <= _ALL_PAIRS:
        return list(combinations(range(count), 2))
    pairs = {(index, (index + step) % count) for index in range(count) for step in (1, 2)}
    if len(placed) > _NEAREST and _spans_a_site(places := _on_map([tags[index] for index in placed])):
        from scipy.spatial import KDTree

        nearest = KDTree(places).query(places, _NEAREST + 1)[1]
        pairs |= {(placed[own], placed[other]) for own, others in enumerate(nearest) for other in others}
    else:
        placed = []
    if unplaced := sorted(set(range(count)) - set(placed)):
        pairs |= _most_similar_pairs(unplaced, features, np.eye(count, dtype=bool))
    return sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})


def match_descriptors(first: np.ndarray, second: np.ndarray) -> IntArray:
    """Return (matches, 2): the features that are each other's nearest, and clearly so.

    One matrix product does this several times as fast as pycolmap's matchers for the CPU.
    """
    if not (len(first) and len(second)):
        return np.empty((0, 2), np.uint32)
    rows, columns = (each / np.float32(_DESCRIPTOR_LENGTH) for each in (first, second))
    of_rows, of_columns = np.zeros((2, len(first)), np.float32), np.zeros((2, len(second)), np.float32)
    nearest = np.zeros(len(first), np.int64)
    for top in range(0, len(rows), _ROWS_AT_ONCE):
        _find_two_largest(rows[top : top + _ROWS_AT_ONCE] @ columns.T, top, nearest, of_rows, of_columns)
    (best, row_rival), (column_best, column_rival) = of_rows, of_columns[:, nearest]
    angle, rival_angle = np.arccos(np.minimum([best, np.maximum(row_rival, column_rival)], 1))
    is_match = (best == column_best) & (angle < _FARTHEST) & (angle < _RATIO * rival_angle)
    return np.column_stack([np.flatnonzero(is_match), nearest[is_match]]).astype(np.uint32)


@kernel
def _find_two_largest(
    cosines: FloatArray, top: int, largest_column: IntArray, of_rows: FloatArray, of_columns: FloatArray
) -> None:
    """`cosines` are some rows of the whole matrix, from `top` on."""
    best, second = of_columns[0], of_columns[1]
    for i in range(len(cosines)):
        row = cosines[i]
        for j in range(len(row)):
            second[j] = max(second[j], min(best[j], row[j]))
            best[j] = max(best[j], row[j])
        largest = next_largest = np.float32(0)
        for j in range(len(row)):
            if row[j] > next_largest:
                next_largest = min(largest, row[j])
                if row[j] > largest:
                    largest, largest_column[top + i] = row[j], j
        of_rows[0, top + i], of_rows[1, top + i] = largest, next_largest


def _on_map(tags: Sequence[Tags]) -> FloatArray:
    """Altitudes are left out. They are the wildest of the tags, and a flight's neighbours lie beside each other."""
    longitude, latitude, _ = np.transpose([each.place for each in tags if each.place])
    return np.column_stack(transformed(WGS84, utm_zone(longitude[0], latitude[0]), longitude, latitude))


def _spans_a_site(places: FloatArray) -> bool:
    """Tell whether positions can tell neighbours. Those of a phone that goes round an object only scatter."""
    spread = np.median(np.linalg.norm(places - np.median(places, axis=0), axis=1))
    return bool(spread > _MIN_SPREAD and len(np.unique(places, axis=0)) > len(places) / 2)


def bridging_pairs(
    groups: IntArray, tried: Collection[tuple[int, int]], features: FeatureStore
) -> list[tuple[int, int]]:
    """Return further pairs that may join the photographs outside the largest group to the rest."""
    outside = np.flatnonzero(groups != np.bincount(groups).argmax()).tolist()
    is_closed = groups[:, None] == groups
    for first, second in tried:
        is_closed[first, second] = is_closed[second, first] = True
    return sorted(_most_similar_pairs(outside, features, is_closed)) if not is_closed[outside].all() else []


def _most_similar_pairs(chosen: Sequence[int], features: FeatureStore, is_closed: BoolArray) -> set[tuple[int, int]]:
    """Pair each of the chosen photographs with those that share most of its largest features, among the open pairs."""
    coarse = [features[index].descriptors[:_COARSE_FEATURES].copy() for index in range(len(is_closed))]

    def most_similar(own: int) -> list[tuple[int, int]]:
        others = np.flatnonzero(~is_closed[own])
        shared = np.array([len(match_descriptors(coarse[own], coarse[other])) for other in others], int)
        best = others[np.argsort(-shared, kind="stable")[:_NEAREST]].tolist()
        return [(min(own, other), max(own, other)) for other in best]

    return {pair for pairs in in_steps("choosing pairs", most_similar, chosen) for pair in pairs}
