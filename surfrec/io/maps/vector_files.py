"""Read outlines from GeoJSON, Shapefile, GeoPackage, KML and DXF. GDAL reads all but the first, through pyogrio."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError, option
from surfrec.io.files import about, ignoring, require_file, some_of
from surfrec.io.text import read_json

Rings = list[FloatArray]  # a polygon's outer ring and then its holes, each (corners, 2)

_KINDS = {".shp": "Shapefile", ".gpkg": "GeoPackage", ".kml": "KML", ".kmz": "KML", ".dxf": "DXF"}
_NAME_FIELDS = ("name", "label", "title", "id", "layer")  # in the order of preference; the last is a drawing's
_DEFAULT_LAYER = "0"  # of a drawing, which names nothing


class Feature(NamedTuple):
    fields: Mapping[str, Any]  # by their names in lower case
    polygons: list[Rings]


class VectorFile(NamedTuple):
    """The features that have polygons, each with any CRS that the file names, and how many `others` there are."""

    kind: str
    features: list[Feature]
    crss: list[str | None]
    others: int

    def names(self, field: str | None) -> list[str]:
        """Return what each feature is called, by a field or by the usual ones. No two are alike."""
        known = list(dict.fromkeys(name for feature in self.features for name in feature.fields))
        if field and field.strip().lower() not in known:
            raise InputError(f"it has no field {field!r}. Give {option('name_field')} one of: {some_of(known)}.")
        like_usual = [name for usual in ("name", "id") for name in known if usual in name]
        candidates = [field.strip().lower()] if field else [*_NAME_FIELDS, *like_usual]
        names: dict[str, None] = {}
        for number, feature in enumerate(self.features, 1):
            texts = (_text(feature.fields.get(each), is_layer=each == "layer") for each in candidates)
            name = next(filter(None, texts), f"region {number}")
            while name in names:
                name += f" ({number})"
            names[name] = None
        return list(names)


def read_vector_file(path: Path) -> VectorFile:
    with about(path):
        kind = "Shapefile" if _is_zipped_shapefile(require_file(path)) else _KINDS.get(path.suffix.lower())
        found = _read_with_gdal(path, kind) if kind else _read_geojson(path)
    rings = [ring for feature in found.features for polygon in feature.polygons for ring in polygon]
    is_whole = all(len(ring) > 2 and ring.shape[1] == 2 and np.isfinite(ring).all() for ring in rings)
    if not (rings and is_whole and all(all(feature.polygons) for feature in found.features)):
        raise InputError(f"{path}: it holds no whole polygon. Draw the region as one, and close it.")
    return found


def _text(value: Any, *, is_layer: bool) -> str:
    """GDAL gives a missing number as NaN, and then the whole numbers of that field as floats."""
    if value is None or value != value or (is_layer and value == _DEFAULT_LAYER):
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _is_zipped_shapefile(path: Path) -> bool:
    if path.suffix.lower() != ".zip" or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.lower().endswith(".shp") for name in archive.namelist())


def _read_with_gdal(path: Path, kind: str) -> VectorFile:
    import pyogrio
    import shapely
    from pyogrio.errors import DataLayerError, DataSourceError

    features, crss, others = [], [], 0
    try:
        with ignoring(RuntimeWarning):  # as of a ring that is not closed
            layers = [name for name, shape in pyogrio.list_layers(path.absolute()) if shape]
            tables = [pyogrio.raw.read(path.absolute(), layer=name, force_2d=True) for name in layers]
    except (DataSourceError, DataLayerError, UnicodeError) as error:
        beside = " Keep its .shx, .dbf and .prj beside it." * (kind == "Shapefile")
        raise InputError(
            f"{path}: it cannot be read as {kind} ({str(error).split('.;')[0]}).{beside} Export it again."
        ) from None
    for description, _, shapes, columns in tables:
        for row, shape in enumerate(shapely.from_wkb(shapes, on_invalid="fix")):
            if polygons := list(_polygons_in(shape)):
                fields = {
                    name.lower(): column[row] for name, column in zip(description["fields"], columns, strict=True)
                }
                features.append(Feature(fields, polygons))
                crss.append(description["crs"])
            others += not polygons
    return VectorFile(kind, features, crss, others)


def _polygons_in(shape: Any) -> Iterator[Rings]:
    """A closed line counts too, since that is how an outline is drawn in CAD."""
    if shape is None or shape.is_empty:
        return
    if shape.geom_type == "Polygon":
        yield [np.array(ring.coords) for ring in (shape.exterior, *shape.interiors)]
    elif shape.geom_type == "LineString" and shape.is_closed and len(shape.coords) > 3:
        yield [np.array(shape.coords)]
    for part in getattr(shape, "geoms", ()):
        yield from _polygons_in(part)


def _read_geojson(path: Path) -> VectorFile:
    """GDAL would refuse much that people type and that has one meaning, such as comments and keys in capitals."""
    data = read_json(path, "GeoJSON")
    try:
        data, features, others = _in_lower_case(data), [], 0
        for fields, shapes in _features_in(data):
            kinds = [each["type"].lower() for each in shapes]
            listed = [each["coordinates"] for each in shapes if each["type"].lower() == "polygon"]
            listed += [
                part for each in shapes if each["type"].lower() == "multipolygon" for part in each["coordinates"]
            ]
            polygons = [[np.array([corner[:2] for corner in ring], float) for ring in rings] for rings in listed]
            features += [Feature(fields, polygons)] * bool(polygons)
            others += sum("polygon" not in kind for kind in kinds)
        named = (data.get("crs") or {}).get("properties", {}) if isinstance(data, dict) else {}
        crs = named.get("name") or (f"EPSG:{named['code']}" if "code" in named else None)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: it cannot be read as GeoJSON ({error!r}). Export it again.") from None
    return VectorFile("GeoJSON", features, [crs] * len(features), others)


def _in_lower_case(data: Any) -> Any:
    if isinstance(data, dict):
        return {key.strip().lower(): _in_lower_case(value) for key, value in data.items()}
    has_objects = isinstance(data, list) and data and isinstance(data[0], dict)
    return [_in_lower_case(each) for each in data] if has_objects else data


def _features_in(data: Any) -> Iterator[tuple[dict[str, Any], list[dict[str, Any]]]]:
    """Give the fields and the shapes of each feature. A bare shape counts as one."""
    if isinstance(data, dict) and "geometry" in data:
        own_id = {"id": data["id"]} if "id" in data else {}
        fields = data["properties"] if isinstance(data.get("properties"), dict) else {}
        yield own_id | fields, [shape for _, shapes in _features_in(data["geometry"] or []) for shape in shapes]
    elif isinstance(data, dict) and "coordinates" in data:
        yield {}, [data]
    else:
        parts = data if isinstance(data, list) else [*data.get("features", []), *data.get("geometries", [])]
        for part in filter(None, parts):
            yield from _features_in(part)
