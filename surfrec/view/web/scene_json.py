"""What viewer.js is given: a scene as JSON, with its arrays packed, and decimated by vertex clustering to fit a page.

Every vertex that stays is one of the mesh's own, with its own values (Rossignac and Borrel 1993).
"""

import base64
import json
import zlib
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.solids.topology import area_vectors, faces_among
from surfrec.view.colour_maps import BOTH, Colouring
from surfrec.view.figures.colour_bars import legend_figure
from surfrec.view.scenes.scene import ADVICE_COLOUR, Samples, Scene
from surfrec.view.web import markup

MAX_VERTICES = 140_000  # with more, a change of layer takes over a second
_HALF_ANGLE = np.pi / 8  # of plotly's camera
_SAMPLE_STEP = 1 / 30  # sigmas, so that one byte reaches beyond four
_ASPECTS = (0.6, 0.8, 1.0, 1.3, 1.7, 2.2)  # of the view, for each of which the camera is placed
_ARRAY_TYPES = {"f4": "Float32Array", "i4": "Int32Array", "i1": "Int8Array", "u1": "Uint8Array"}

_SLACK = 1.04  # on the size of the boxes, so that few tries are needed


def model_of(scene: Scene, samples: Samples, max_bytes: float) -> str:
    """Return JSON that may stand inside a script element. The mesh is decimated until that is short enough."""
    points, faces, max_vertices = scene.points(), scene.faces(), MAX_VERTICES
    while True:
        kept_faces, kept = simplified(points, faces, max_vertices)
        model = _mesh(scene, samples, kept_faces, kept) | _readings(scene, kept) | _outlook(scene)
        model["layers"] = [_layer(scene, name, kept) for name in scene.layers]
        text = json.dumps(model).replace("<", "\\u003c")
        if len(text) <= max_bytes:
            return text
        max_vertices = int(0.9 * len(kept) * max_bytes / len(text))


def packed(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 4)).decode()


def _mesh(scene: Scene, samples: Samples, faces: IntArray, kept: IntArray) -> dict[str, Any]:
    points = scene.points()[kept]
    moves = scene.points(scene.values + scene.sigma)[kept] - points
    errors = [np.rint(each.ravel()[kept] / _SAMPLE_STEP).clip(-127, 127) for each in samples.errors]
    return {
        "points": _columns(_rounded(_with_z_up(scene, points))),
        "movePerSigma": _columns(_rounded(_with_z_up(scene, moves))),
        "faceSteps": [_array(np.diff(corner, prepend=0), "i4") for corner in faces.T],  # steps pack far better
        "samples": [_array(each, "i1") for each in errors],
        "sampleStep": _SAMPLE_STEP,
    }


def _readings(scene: Scene, kept: IntArray) -> dict[str, Any]:
    readout = scene.readout(kept)
    origin = readout.places.mean(axis=0)  # single precision lacks the digits of map coordinates
    return {
        "quantity": readout.quantity,
        "unit": readout.unit,
        "values": _array(readout.values, "f4"),
        "sigma": _array(_rounded(readout.sigma), "f4"),
        "shapeSigma": None if readout.shape_sigma is None else _array(_rounded(readout.shape_sigma), "f4"),
        "hidesByShape": scene.telling_sigma() != "sigma",
        "alongNormal": readout.is_along_normal,
        "isInferred": _array(readout.is_inferred, "u1"),
        "origin": origin.tolist(),
        "places": _columns(readout.places - origin),
        "placeDigits": readout.place_digits,
    }


def _outlook(scene: Scene) -> dict[str, Any]:
    eyes = (scene.eye(aspect, half_angle=_HALF_ANGLE) for aspect in _ASPECTS)
    return {
        "cameras": [
            {"aspect": aspect, "ends": _with_z_up(scene, np.array([eye.position, eye.focus])).tolist()}
            for aspect, eye in zip(_ASPECTS, eyes, strict=True)
        ],
        "advice": [{"name": name, "ends": _with_z_up(scene, ends).T.tolist()} for name, ends in scene.advice()],
        "adviceColour": ADVICE_COLOUR,
    }


def _layer(scene: Scene, name: str, kept: IntArray) -> dict[str, Any]:
    look = scene.look(name)
    return {
        "name": name,
        "title": f"{scene.quantity} + sigma" if name == BOTH else name.replace("_", " "),
        "colours": _array(scene.colours(name)[kept].T, "u1"),
        "lighting": scene.lighting(name)._asdict(),
        "legend": markup.source_of(legend_figure(look), "svg") if isinstance(look, Colouring) else None,
    }


def _with_z_up(scene: Scene, vectors: FloatArray) -> FloatArray:
    """plotly turns a scene about z."""
    return vectors if scene.up[2] else vectors[:, [0, 2, 1]] * np.array([1, -1, 1], vectors.dtype)


def _rounded(values: FloatArray) -> FloatArray:
    """Keep five digits, since more would not pack."""
    return (np.ascontiguousarray(values, np.float32).view(np.uint32) & 0xFFFFFF00).view(np.float32)


def _columns(vectors: FloatArray) -> list[dict[str, str]]:
    return [_array(column, "f4") for column in vectors.T]


def _array(values: np.ndarray, kind: str) -> dict[str, str]:
    return {"arrayType": _ARRAY_TYPES[kind], "packed": packed(values.astype(f"<{kind}").tobytes())}


def simplified(points: FloatArray, faces: IntArray, max_vertices: int) -> tuple[IntArray, IntArray]:
    """Return the faces, numbered anew, and the old numbers of their vertices.

    The vertices in one small box become one, unless they face different ways, as the two sides of a wall do.
    """
    faces, kept = faces_among(faces, np.ones(len(points), bool))
    if len(kept) <= max_vertices:
        return faces, kept
    points = points[kept]
    normals = area_vectors(points, faces)
    axis = np.abs(normals).argmax(axis=1)
    facing = 2 * axis + (np.take_along_axis(normals, axis[:, None], 1)[:, 0] > 0)

    some = faces[:: len(faces) // 10_000 + 1]
    box = np.median(np.linalg.norm(points[some[:, 0]] - points[some[:, 1]], axis=1))
    firsts = merged = np.arange(len(points))
    while len(firsts) > max_vertices:
        box *= _SLACK * (len(firsts) / max_vertices) ** 0.5
        places = ((points - points.min(axis=0)) / box).astype(np.int64)
        keys = 6 * np.ravel_multi_index(places.T, places.max(axis=0) + 1) + facing
        _, firsts, merged = np.unique(keys, return_index=True, return_inverse=True)

    faces = merged[faces].astype(np.int32)
    faces, used = faces_among(faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)], np.ones(len(firsts), bool))
    return faces, kept[firsts[used]]
