"""Stereo calibration formats: Middlebury, OpenCV, ROS, Kalibr, EuRoC and KITTI.

A file is first read into named numbers, whether it is YAML, XML, JSON, NumPy's archive or lines of text. Each format is
then recognised by the names that it uses.
"""

import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras import StereoCalibration, StereoRig
from surfrec.exceptions import InputError, warn
from surfrec.io.files import check_unpacked, require_file
from surfrec.io.text import numbers_in, read_json, read_lines, read_text

Entries = dict[str, FloatArray | str]  # by their names in lower case without gaps; nested ones as `cam0/intrinsics`
_LARGEST = 10_000  # numbers in an entry; some files also hold maps of every pixel
_DEEPEST = 4

_MATRIX, _DISTORTION = (
    r"m|k|mtx|(camera|intrinsic)(matrix|s)?",
    r"d|kc|(cam(era)?|lens)?dist(ortion)?(coeff?(icient)?|param(eter)?|vector)?s?",
)
_DISTORTION_SIZES = (4, 5, 8, 14)  # as OpenCV gives them
_SIDES = (r"l|left", r"r|right")
_FISHEYES, _PINHOLES = (
    ("equidistant", "equi", "fisheye", "opencv_fisheye", "kannala_brandt", "kannalabrandt8", "kb4"),
    ("radtan", "radial-tangential", "plumb_bob", "brown_conrady", "opencv", "standard", "none"),
)


def read_entries(path: Path) -> Entries:
    import yaml

    try:
        return dict(_flattened(_parsed(path)))
    except InputError:
        raise
    except (yaml.YAMLError, ElementTree.ParseError, zipfile.BadZipFile, ValueError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: it cannot be read as a calibration ({cause}). Save it again.") from None


def _parsed(path: Path) -> Any:
    import yaml

    if require_file(path).suffix.lower() == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            check_unpacked(path, sum(each.file_size for each in archive.zip.infolist()), path.stat().st_size)
            return {name: np.squeeze(array).tolist() for name, array in archive.items() if array.size <= _LARGEST}
    text = read_text(path).strip()
    if text.startswith("<"):
        return _from_xml(ElementTree.fromstring(text[text.index("?>") + 2 :] if text.startswith("<?") else text))
    if text.startswith("{"):
        return read_json(path, "a calibration")
    if path.suffix.lower() not in (".yaml", ".yml") and not re.search(r"(?m)^%YAML|^\w+:\s*(!!\S+)?\s*\n +\w", text):
        pairs = (re.split(r"\s*[=:]\s*", line, maxsplit=1) for line in read_lines(path))
        return {pair[0]: pair[1] for pair in pairs if len(pair) == 2}
    # OpenCV's first line and its tags are no valid YAML. Every value is read as text, so nothing is constructed.
    text = re.sub(r"(?m)^%YAML.*|!!\S+", "", text).expandtabs(4)
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):  # either could take hours to load
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if isinstance(event, yaml.AliasEvent) or depth > 8 * _DEEPEST:
            raise ValueError("it has aliases, or is nested too deeply")
    return yaml.load(text, yaml.BaseLoader)


def _from_xml(element: ElementTree.Element) -> Any:
    return {child.tag: _from_xml(child) for child in element} or (element.text or "")


def _flattened(data: Any, prefix: str = "") -> Iterator[tuple[str, FloatArray | str]]:
    for key, value in data.items() if isinstance(data, dict) and prefix.count("/") < _DEEPEST else ():
        name = prefix + re.sub(r"[\s_-]", "", str(key).lower())
        value = value["data"] if isinstance(value, dict) and "data" in value else value
        if isinstance(value, dict):
            yield from _flattened(value, f"{name}/")
        elif numbers := numbers_in(str(value).replace("'", "")):
            yield name, np.array(numbers)
        elif isinstance(value, str | bytes | bool):
            yield name, (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).lower()


class Calibrated(NamedTuple):
    """What a file says of raw images and of rectified ones, if anything, each with its width and height if known."""

    kind: str
    raw: StereoRig | None = None
    raw_size: FloatArray | None = None
    rectified: StereoCalibration | None = None
    rectified_size: FloatArray | None = None


def rig_from_entries(files: Sequence[Entries], *, in_colour: bool) -> Calibrated:
    """`files` holds one file's entries, or several files' with the left camera's first."""
    merged = {name: value for entries in files for name, value in entries.items()}
    if len(cameras := [each for each in files if "projectionmatrix" in each]) >= 2:
        return _of_ros(*cameras[:2])
    if len(cameras := [each for each in files if "tbs" in each and "intrinsics" in each]) >= 2:
        left, right = (_numbers(each, "tbs", 16).reshape(4, 4) for each in cameras[:2])
        return _of_lenses("EuRoC", cameras[:2], np.linalg.solve(right, left))
    if "cam1/intrinsics" in merged:
        cameras = [{name[5:]: value for name, value in merged.items() if name[:5] == f"cam{k}/"} for k in (0, 1)]
        return _of_lenses("Kalibr", cameras, _numbers(merged, "cam1/tcncnm1", 16).reshape(4, 4))
    if "cam0" in merged:
        return _of_middlebury(merged)
    if "prect00" in merged or "p0" in merged:
        return _of_kitti(merged, in_colour)
    if "projectionmatrix" in merged or "tbs" in merged:
        raise InputError("it describes one camera. Give the folder that holds the files of both.")
    return _of_opencv(merged)


def _numbers(entries: Entries, name: str, count: int | None = None) -> FloatArray:
    values = entries.get(name)
    if not isinstance(values, np.ndarray) or len(values) != (count or len(values)):
        raise InputError(f"its entry {name} is missing, or is not {count or 'some'} number(s). Save it again.")
    return values


def _size(entries: Entries, *names: str) -> FloatArray | None:
    found = [values for name in names if isinstance(values := entries.get(name), np.ndarray)]
    size = np.concatenate(found)[:2] if found else np.zeros(0)
    return size if len(size) and size.min() > 0 else None


def _is_fisheye(cameras: Sequence[Entries]) -> bool:
    models = [str(each.get("distortionmodel", "none")) for each in cameras]
    kinds = [str(each.get("cameramodel", "pinhole")) for each in cameras]
    known = {*_FISHEYES, *_PINHOLES, "rational_polynomial", "pinhole"}
    if unknown := [name for name in (*models, *kinds) if name not in known]:
        raise InputError(f"the lens model {unknown[0]} is not supported. Calibrate as a pinhole or as equidistant.")
    if len({model in _FISHEYES for model in models}) > 1:
        raise InputError("only one of its lenses is a fisheye. Calibrate both with one model.")
    return models[0] in _FISHEYES


def _of_projections(left: FloatArray, right: FloatArray, unit: str | None) -> StereoCalibration | None:
    """Return None unless the second camera stands to the right."""
    baseline = (left[3] - right[3]) / left[0] if left[0] > 0 else 0.0
    if not baseline > 0 or abs(left[5] / left[0] - 1) > 0.01:
        return None
    return StereoCalibration(left[0], baseline, (left[2], left[6]), right[2] - left[2], unit)


def _of_middlebury(entries: Entries) -> Calibrated:
    left = _numbers(entries, "cam0", 9)
    right = _numbers(entries, "cam1", 9) if "cam1" in entries else left
    offset = _numbers(entries, "doffs", 1)[0] if "doffs" in entries else right[2] - left[2]
    calibration = StereoCalibration(left[0], _numbers(entries, "baseline", 1)[0], (left[2], left[5]), offset, "mm")
    size = _size(entries, "width", "height") if "width" in entries else None
    return Calibrated("Middlebury", rectified=calibration, rectified_size=size)


def _of_kitti(entries: Entries, in_colour: bool) -> Calibrated:
    """Cameras 0 and 1 are grey, and 2 and 3 have colour. The raw recordings' file describes the lenses too."""
    prefix = "prect0" if "prect00" in entries else "p"
    first = 2 if in_colour and f"{prefix}3" in entries else 0
    pair, kind = (first, first + 1), f"KITTI's cameras {first} and {first + 1}"
    left, right = (_numbers(entries, f"{prefix}{k}", 12) for k in pair)
    rectified = _of_projections(left, right, "m")
    if f"k0{first}" not in entries:
        return Calibrated(kind, rectified=rectified)
    matrices, rotations = (np.array([_numbers(entries, f"{name}0{k}", 9).reshape(3, 3) for k in pair]) for name in "kr")
    distortions, shifts = ([_numbers(entries, f"{name}0{k}") for k in pair] for name in "dt")
    rotation = rotations[1] @ rotations[0].T
    rig = StereoRig(matrices, distortions, rotation, shifts[1] - rotation @ shifts[0], unit="m")
    return Calibrated(kind, rig, _size(entries, f"s0{first}"), rectified, _size(entries, f"srect0{first}"))


def _of_lenses(kind: str, cameras: Sequence[Entries], left_to_right: FloatArray) -> Calibrated:
    fisheye, matrices = _is_fisheye(cameras), []
    for each in cameras:
        fx, fy, cx, cy = _numbers(each, "intrinsics", 4)
        matrices.append([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    distortions = [_distortion(each, _DISTORTION) for each in cameras]
    rotation, translation = left_to_right[:3, :3], left_to_right[:3, 3]
    rig = StereoRig(np.array(matrices), distortions, rotation, translation, fisheye=fisheye, unit="m")
    return Calibrated(kind, rig, _size(cameras[0], "resolution"))


def _of_ros(left: Entries, right: Entries) -> Calibrated:
    """The baseline is in the second projection matrix, along the rectified axes."""
    if (
        _numbers(left, "projectionmatrix", 12)[[3, 7]].any()
        and not _numbers(right, "projectionmatrix", 12)[[3, 7]].any()
    ):
        left, right = right, left
    projections = [_numbers(each, "projectionmatrix", 12) for each in (left, right)]
    matrices, rotations = (
        np.array([_numbers(each, name, 9).reshape(3, 3) for each in (left, right)])
        for name in ("cameramatrix", "rectificationmatrix")
    )
    shift = np.append(projections[1][[3, 7]] / (projections[1][0] or 1), 0)
    distortions, fisheye = [_distortion(each, _DISTORTION) for each in (left, right)], _is_fisheye((left, right))
    rig = StereoRig(
        matrices, distortions, rotations[1].T @ rotations[0], rotations[1].T @ shift, fisheye=fisheye, unit="m"
    )
    size = _size(left, "imagewidth", "imageheight")
    return Calibrated("ROS", rig, size, _of_projections(projections[0], projections[1], "m"), size)


def _of_opencv(entries: Entries) -> Calibrated:
    """Programs choose their own names, but after OpenCV's samples. None states a unit."""
    size = _size(entries, "imagesize", "size", "imagewidth", "imageheight", "width", "height")
    rectified = None
    if all(np.size(entries.get(name, ())) == 12 for name in ("p1", "p2")):
        rectified = _of_projections(_numbers(entries, "p1"), _numbers(entries, "p2"), None)
    first = 0 if len(_find(entries, rf"({_MATRIX})0")) else 1

    def of_each(what: str) -> list[str]:
        return [
            rf"({what})({first + k}|{side})|({side}|cam(era)?{first + k})/?({what})" for k, side in enumerate(_SIDES)
        ]

    matrices, rotation, translation = (
        [_find(entries, names) for names in of_each(_MATRIX)],
        _find(entries, r"r|rot(ation)?(matrix)?"),
        _find(entries, r"t|trans(lation)?(vector)?"),
    )
    if [len(each) for each in (*matrices, translation)] != [9, 9, 3] or len(rotation) not in (3, 9):
        if rectified is None:
            raise InputError(
                "it is no stereo calibration that is known: Middlebury's, OpenCV's with M1, D1, M2, D2, R and T, or "
                "that of ROS, Kalibr, EuRoC or KITTI. If it has several files, give their folder."
            )
        return Calibrated("OpenCV", rectified=rectified, rectified_size=size)
    from scipy.spatial.transform import Rotation

    rotation_matrix = rotation.reshape(3, 3) if len(rotation) == 9 else Rotation.from_rotvec(rotation).as_matrix()
    fisheye = any(isinstance(value, str) and value in _FISHEYES for value in entries.values())
    fisheye |= any(_is_set(value) for name, value in entries.items() if "fisheye" in name)
    fisheye |= _is_fisheye([{name: value for name, value in entries.items() if name == "distortionmodel"}])
    distortions = [_distortion(entries, names) for names in of_each(_DISTORTION)]
    rig = StereoRig(np.reshape(matrices, (2, 3, 3)), distortions, rotation_matrix, translation, fisheye=fisheye)
    return Calibrated("OpenCV", rig, size, rectified, size)


def _is_set(flag: FloatArray | str) -> bool:
    return flag in ("true", "yes", "on") if isinstance(flag, str) else bool(flag.any())


def _distortion(entries: Entries, pattern: str) -> FloatArray:
    """One that is not found is taken for none only if the file says so, or with a warning."""
    if not len(found := _find(entries, pattern)) and entries.get("distortionmodel") != "none":
        alike = [name for name, value in entries.items() if np.size(value) in _DISTORTION_SIZES]
        remedy = (
            f"If {' and '.join(alike[:2])} hold them, call those" if alike else "If the images are raw, add them as"
        )
        warn(f"the calibration names no distortion, so the lenses are taken to have none. {remedy} D1 and D2.")
    return found


def _find(entries: Entries, pattern: str) -> FloatArray:
    """Return the numbers of the first entry whose name fits, or none."""
    fitting = (
        value for name, value in entries.items() if isinstance(value, np.ndarray) and re.fullmatch(pattern, name)
    )
    return next(fitting, np.zeros(0))
