"""What the page's scripts are given: a scene as JSON, decimated to fit a page, with its arrays packed."""

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.io.results.result_maps import Maps
from surfrec.reconstruction import Reconstruction
from surfrec.solids.texture.atlas import Texture
from surfrec.view.colour_maps import BOTH, SIGNIFICANT, Colouring
from surfrec.view.figures.colour_bars import legend_figure
from surfrec.view.quantities import units_for
from surfrec.view.scenes.map_scene import MapScene
from surfrec.view.scenes.scene import Scene
from surfrec.view.web import markup

SAMPLES = 16  # from which the page finds the sigma of what it measures, to within a fifth
_MAX_CELLS, _MAX_VERTICES = 120_000, 70_000  # of a height field and of a mesh; at worst either takes 7 MB
_PER_EPOCH, _MAX_EPOCHS = 0.45, 100  # the cost of one more, as a fraction of the first's; and the most that are shown
_TEXTURE_SIDE, _TEXTURE_QUALITIES = 3072, (80, 60, 40, 20)
_HALF_ANGLE = np.pi / 8  # of the view from top to bottom
_SAMPLE_STEP = 1 / 25  # sigmas, so that one byte reaches to five
_ASPECTS = (0.6, 0.8, 1.0, 1.3, 1.7, 2.2)  # of the view, for each of which the camera is placed
_ARRAY_TYPES = {"f4": "Float32Array", "i4": "Int32Array", "i1": "Int8Array", "u1": "Uint8Array", "u2": "Uint16Array"}
_TITLES = {SIGNIFICANT: "significant change", "texture": "colours"}


@dataclass(frozen=True)
class Start:
    """How the view opens."""

    layer: str | None = None
    max_sigma: float | None = None
    envelope: bool = False
    exaggeration: float | None = None


class PageModel:
    """`dates` name a tracked surface's epochs, and `points` are records of checkpoints to be marked."""

    def __init__(
        self,
        result: Reconstruction,
        memory: float,
        dates: Sequence[str] = (),
        points: Sequence[Mapping[str, Any]] = (),
        start: Start | None = None,
    ) -> None:
        start, folders = start or Start(), result.epochs()[-_MAX_EPOCHS:]
        max_cells = _MAX_CELLS / (1 + _PER_EPOCH * len(folders[1:]))
        self.scene = scene = result.scene(max_cells)
        scene.adjust(start.layer, start.exaggeration, start.max_sigma)
        faces, kept = scene.simplified(_MAX_CELLS if isinstance(scene, MapScene) else _MAX_VERTICES)
        self.is_empty, self._texture, self._model = not len(faces), None, {}
        if self.is_empty:
            return
        samples, self._texture = (
            result.samples(SAMPLES, max_cells, memory),
            scene.texture_on(kept, faces, _TEXTURE_SIDE),
        )
        errors = [np.rint(each.ravel()[kept] / _SAMPLE_STEP).clip(-127, 127) for each in samples.errors]
        limit = None if start.max_sigma is None else scene.unit.factor * start.max_sigma
        self._model = {
            "start": {"layer": start.layer, "limit": limit, "envelope": start.envelope},
            "samples": {"errors": [_array(each, "i1") for each in errors], "step": _SAMPLE_STEP, "note": samples.note},
            **_mesh(scene, faces, kept, self._texture),
            **_ruler(scene, kept),
            **_outlook(scene, points),
        }
        layers = [name for name in scene.layers if name != "level" or name == start.layer]  # it is for experts
        names = list(dates[-_MAX_EPOCHS:]) or [folder.name for folder in folders]
        scenes = [scene]
        if isinstance(scene, MapScene):
            scenes = [*(scene.with_maps(Maps.read(folder, max_cells)) for folder in folders[:-1]), scene]
        looks = {name: _common_look([each.look(name) for each in scenes if name in each.layers]) for name in layers}
        self._model["layers"] = [_layer(scene, name, look) for name, look in looks.items()]
        self._model["epochs"] = [
            _epoch(each, name, kept, looks, self._texture) for each, name in zip(scenes, names or [""], strict=True)
        ]

    def as_json(self, max_bytes: float) -> str:
        """Return JSON that may stand inside a script element. The texture gets the bytes that are left."""
        text, picture = json.dumps(self._model).replace("<", "\\u003c"), b""
        for quality in _TEXTURE_QUALITIES if self._texture else ():
            picture = self._texture.encoded(quality)[1] if self._texture else b""
            if len(text) + 4 / 3 * len(picture) < max_bytes:
                break
        return f'{text[:-1]}, "texture": "{base64.b64encode(picture).decode()}"}}'


def _mesh(scene: Scene, faces: IntArray, kept: IntArray, texture: Texture | None) -> dict[str, Any]:
    """A texture has several vertices where its charts meet. Each is drawn with the values of its `source`."""
    moves = scene.points(scene.values + scene.sigma)[kept] - scene.points()[kept]
    readout = scene.readout(kept)
    origin = readout.places.mean(axis=0)  # single precision lacks the digits of map coordinates
    return {
        "faceSteps": [_steps(corner) for corner in (texture.faces if texture else faces).T],
        "sourceSteps": texture and _steps(texture.vertices),
        "uv": texture and [_array(np.rint(65535 * column), "u2") for column in texture.uv.T],
        "movePerSigma": _columns(_rounded(_with_z_up(scene, moves), 16)),
        "origin": origin.tolist(),
        "places": _columns(_rounded(readout.places - origin)),
        "placeDigits": readout.place_digits,
        "quantity": readout.quantity,
        "unit": readout.unit,
        "alongNormal": readout.is_along_normal,
        "hidesByShape": scene.telling_sigma() != "sigma",
    }


def _ruler(scene: Scene, kept: IntArray) -> dict[str, Any]:
    ruler = scene.ruler()
    lengths, volumes = (units_for(ruler.unit, power, ruler.unknown) for power in (1, 3))
    if ruler.height_unit:
        volumes = units_for(None, 1, f"{lengths[-1].name}² × {ruler.height_unit}")
    return {
        "ruler": {
            "scales": np.abs(_with_z_up(scene, ruler.scales[None])[0]).tolist(),
            "units": {"length": lengths, "area": units_for(ruler.unit, 2, ruler.unknown), "volume": volumes},
            "heightUnit": ruler.height_unit,
            "heightPerValue": ruler.height_scale / scene.unit.factor,
            "scaleSigma": ruler.scale_sigma,
            "decimation": (ruler.vertices / len(kept)) ** 0.5 if ruler.columns is None else ruler.stride,
            "grid": ruler.columns and {"columns": ruler.columns, "cellSteps": _steps(kept), "area": ruler.cell_area},
        }
    }


def _outlook(scene: Scene, points: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    eyes = (scene.eye(aspect, half_angle=_HALF_ANGLE) for aspect in _ASPECTS)
    is_map = isinstance(scene, MapScene) and not scene.is_upright
    marks = (
        [(each["name"], scene.shown_at(each["x"], each["y"])) for each in points] if isinstance(scene, MapScene) else []
    )
    return {
        "cameras": [
            {"aspect": aspect, "ends": _with_z_up(scene, np.array([eye.position, eye.focus])).tolist()}
            for aspect, eye in zip(_ASPECTS, eyes, strict=True)
        ],
        "halfAngle": _HALF_ANGLE,
        "isMap": is_map,
        "north": scene.north,
        "exaggeration": scene.exaggeration,
        "advice": [{"name": name, "ends": _with_z_up(scene, ends).tolist()} for name, ends in scene.advice()],
        "checkpoints": [{"name": name, "at": at.tolist()} for name, at in marks if at is not None],
    }


def _common_look(looks: Sequence[Colouring | np.ndarray | None]) -> Colouring | np.ndarray | None:
    """Give all the epochs one scale, so that their colours can be compared."""
    if not isinstance(last := looks[-1], Colouring):
        return last
    lows, highs = zip(*(each.limits for each in looks if isinstance(each, Colouring)), strict=True)
    return last._replace(limits=(min(lows), max(highs)))


def _layer(scene: Scene, name: str, look: Colouring | np.ndarray | None) -> dict[str, Any]:
    return {
        "name": name,
        "title": f"{scene.quantity} + sigma" if name == BOTH else _TITLES.get(name, name.replace("_", " ")),
        "lighting": scene.lighting(name)._asdict(),
        "legend": markup.source_of(legend_figure(look), "svg") if isinstance(look, Colouring) else None,
        "palette": _array(look.rgb_at(np.linspace(0, 1, 256)), "u1") if isinstance(look, Colouring) else None,
    }


def _epoch(
    scene: Scene, name: str, kept: IntArray, looks: Mapping[str, Any], texture: Texture | None
) -> dict[str, Any]:
    """A layer has `places` on its palette and any `fading` to grey, or else `colours`, or nothing for plain ones."""
    readout, layers = scene.readout(kept), dict[str, Any]()
    for layer in (name for name in looks if name in scene.layers):
        if isinstance(look := scene.look(layer), Colouring):
            look = look._replace(limits=looks[layer].limits)
            scales = {"places": look} | ({"fading": look.fades_with} if look.fades_with else {})
            layers[layer] = {
                key: _array(np.rint(255 * each.places().ravel()[kept]), "u1") for key, each in scales.items()
            }
        else:
            is_painted = look is not None and not (layer == "texture" and texture)
            layers[layer] = {"colours": _array(scene.colours(layer)[kept].T, "u1")} if is_painted else {}
    sizes = {"sigma": readout.sigma, "shapeSigma": readout.shape_sigma, **readout.change}
    return {
        "name": name,
        "points": _columns(_rounded(_with_z_up(scene, scene.points()[kept]))),
        "values": _array(readout.values, "f4"),
        "isInferred": _array(readout.is_inferred, "u1"),
        "layers": layers,
        **{key: None if values is None else _array(_rounded(values, 14), "f4") for key, values in sizes.items()},
    }


def _with_z_up(scene: Scene, vectors: FloatArray) -> FloatArray:
    """The page turns a scene about z."""
    return vectors if scene.up[2] else vectors[:, [0, 2, 1]] * np.array([1, -1, 1], vectors.dtype)


def _rounded(values: FloatArray, dropped_bits: int = 6) -> FloatArray:
    """Drop the last bits of single precision's 23, since they would not pack."""
    bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
    return ((bits + (1 << dropped_bits - 1)) >> dropped_bits << dropped_bits).view(np.float32)


def _columns(vectors: FloatArray) -> list[dict[str, str]]:
    return [_array(column, "f4") for column in vectors.T]


def _steps(numbers: IntArray) -> dict[str, str]:
    """The steps from one number to the next pack far better."""
    return _array(np.diff(numbers, prepend=0), "i4")


def _array(values: np.ndarray, kind: str) -> dict[str, str]:
    """Like bytes pack well together, so all the numbers' first bytes come before their second."""
    planes = np.ascontiguousarray(values, f"<{kind}").reshape(-1, 1).view(np.uint8).T
    return {"arrayType": _ARRAY_TYPES[kind], "packed": base64.b64encode(zlib.compress(planes.tobytes(), 3)).decode()}
