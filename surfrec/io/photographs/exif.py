"""Where the cameras were: by their GPS tags, or by OpenDroneMap's `geo.txt`, which corrects those."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.georeference import LEVEL_FLIGHT, Placed, as_level_flight
from surfrec.cameras.adjustment.gnss import NO_FIXES, Fixes, flights_of
from surfrec.cameras.adjustment.image_block import moved_points
from surfrec.exceptions import InputError, warn
from surfrec.geometry.crs import WGS84, transformed, utm_zone
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.units import conversion
from surfrec.io.files import about, find_in, some_of
from surfrec.io.images.pixels import IMAGE_SUFFIXES
from surfrec.io.photographs.exif_tags import Tags, tags_of
from surfrec.io.poses.shots_geodesy import crs_in_words
from surfrec.io.poses.shots_pairing import files_of
from surfrec.io.read_notes import tell
from surfrec.io.text import read_lines, to_number

POOR_GPS = 5.0  # metres from where the photographs put the cameras; a sound receiver stays within one or two
_USUAL_INTERVAL = 3.0  # seconds between photographs that tell no time
_NO_ALTITUDE = 1000.0  # metres, the sigma of one that is missing beside others


def corrected_tags(paths: Sequence[Path], folders: Sequence[Path]) -> list[Tags]:
    """Return the photographs' tags, with the positions of any `geo.txt` in one of these folders."""
    tags = [tags_of(path) for path in paths]
    if cropped := [path.name for path, each in zip(paths, tags, strict=True) if each.is_cropped]:
        warn(
            f"these were cropped after they were taken, so their lens is less sure: {some_of(cropped)}. "
            "The originals would give a better result."
        )
    listing = next(filter(None, (find_in(folder, r"geo\.txt") for folder in folders)), None)
    if listing is None:
        return tags
    with about(listing):
        header, *lines = read_lines(listing) or [""]
        if not lines:
            raise InputError("it has no positions. Below the CRS, each row is photograph x y z.")
        frame = MapFrame.of_file(crs_in_words(header.rstrip(",;\t ")))
        if not frame.is_on_map:
            raise InputError(f"its first line, {header[:40]!r}, names no map. Give a CRS such as EPSG:4326.")
        names, rows = zip(*map(_geo_row, lines), strict=True)
        x, y, z, *_, across, up = np.array(rows).T
        longitude, latitude = transformed(frame.crs, WGS84, x, y)
        if not (np.abs(latitude) <= 90).all():
            raise InputError(f"its positions lie outside {frame.place}. Check the CRS, and that x comes before y.")
    row_of, altitude = files_of(names, paths, listing), z * conversion(frame.unit, "m")
    for path, row in row_of.items():
        own = tags[index := list(paths).index(path)]
        height = own.place[2] if own.place and np.isnan(z[row]) else altitude[row]
        accuracy = (across[row], across[row], up[row]) if across[row] > 0 and up[row] > 0 else own.accuracy
        place = longitude[row], latitude[row], height
        tags[index] = own._replace(place=place, accuracy=accuracy, unsigned=(), frame=frame)
    if unlisted := [path.name for path in paths if path not in row_of]:
        warn(f"{listing.name} has no position for these, which keep their own tags: {some_of(unlisted)}.")
    tell(listing, "positions of cameras", f"{len(row_of)} photographs", frame)
    return tags


def _geo_row(line: str) -> tuple[str, list[float]]:
    """Return the name, and x, y, z, three angles and the accuracies across and in height, or NaN for each."""
    fields = [
        field.strip('"') for field in line.replace(";", " ").replace("," if line.count(" ") < 2 else ", ", " ").split()
    ]
    last = next((k for k, field in enumerate(fields) if field.lower().endswith(IMAGE_SUFFIXES)), 0)
    numbers = [np.nan if (number := to_number(field)) is None else number for field in fields[last + 1 :]] + [
        np.nan
    ] * 8
    if not np.isfinite(numbers[:2]).all():
        raise InputError(f"the row {line[:80]!r} is not photograph x y z. Mend it, or start it with #.")
    return " ".join(fields[: last + 1]), numbers[:8]


def gps_fixes(
    paths: Sequence[Path], tags: Sequence[Tags], cameras: list[Pinhole], crs: str | None
) -> tuple[Fixes, str | None]:
    """Return the positions in a CRS of metres, which is their UTM zone unless it is given."""
    if not (views := [view for view, each in enumerate(tags) if each.place]):
        return NO_FIXES, crs
    longitude, latitude, altitude = _places([tags[view] for view in views], [cameras[view] for view in views]).T
    if crs is None:
        stated = [each.frame.upward() for each in tags if each.frame]
        crs = MapFrame.joint([MapFrame.of(utm_zone(longitude, latitude))], stated, "m").crs
    seconds = np.array([tags[view].seconds for view in views])
    seconds = seconds if np.isfinite(seconds).all() else _USUAL_INTERVAL * np.array(views)
    if (flights := flights_of(seconds)).any():
        firsts = [paths[views[first]].name for first in np.unique(flights, return_index=True)[1]]
        warn(
            f"these are {len(firsts)} flights, which start at {some_of(firsts)}. Each gets a GPS bias of its own. "
            "If the ground changed between them, give each its own folder."
        )
    is_missing = np.isnan(altitude)
    altitude[is_missing] = 0 if is_missing.all() else np.median(altitude[~is_missing])
    positions = np.column_stack([*transformed(WGS84, crs, longitude, latitude), altitude])
    fixes = Fixes.of_gps(views, positions, seconds, np.array([tags[view].accuracy for view in views]))
    if is_missing.any() and np.count_nonzero(~is_missing) < 3 <= len(views):
        warn(
            "the GPS tags lack altitudes, so the flight is taken to be level, and "
            f"its altitude to be {altitude[0]:.0f} m. Surveyed points (--control) would give true heights."
        )
        return as_level_flight(cameras, fixes), crs
    fixes.covariance[2] += np.diag(is_missing * _NO_ALTITUDE**2)
    return fixes, crs


def _places(tags: Sequence[Tags], cameras: list[Pinhole]) -> FloatArray:
    """One wrong hemisphere mirrors a flight, and that shows against the photographs, which look down."""
    places = np.array([each.place for each in tags])
    unsigned = np.array([[axis in each.unsigned for axis in range(3)] for each in tags])
    if not unsigned.any():
        return places
    for axis in np.flatnonzero(unsigned.any(axis=0) & ~unsigned.all(axis=0)):  # the others tell
        places[unsigned[:, axis], axis] *= np.sign(np.median(places[~unsigned[:, axis], axis]))
    if not (axes := np.flatnonzero(unsigned.all(axis=0))).size:
        return places
    poses = np.array([camera.pose for camera in cameras])
    east, north = np.linalg.lstsq(
        poses[:, :3, 3] - poses[:, :3, 3].mean(axis=0), places[:, :2] - places[0, :2], rcond=0.1
    )[0].T
    if np.cross(east, north) @ poses[:, :3, 2].mean(axis=0) > 0:
        places[:, axes[0]] *= -1
    sides = ["west" if places[0, 0] < 0 else "east", "south" if places[0, 1] < 0 else "north"]
    warn(
        f"the GPS tags name no hemisphere. It is taken to be {' and '.join(sides[k] for k in axes)}, "
        "with which the photographs look down. Check the map's place."
    )
    return places


def gps_misfit(cameras: list[Pinhole], placed: Placed) -> dict[str, float]:
    """Return how far the positions and the altitudes scatter about where the photographs put the cameras."""
    if not len(views := placed.fixes.views):
        return {"positions": 0.0, "altitudes": 0.0}
    centres = moved_points(np.array([cameras[view].centre for view in views]), placed.similarity)
    east, north, up = np.std(placed.fixes.positions - centres, axis=0)
    return {"positions": np.hypot(east, north) / 2**0.5, "altitudes": up}


def altitudes_cannot_level(cameras: list[Pinhole], placed: Placed) -> bool:
    tilt = max(placed.error.sigmas[name] for name in ("tilt_east", "tilt_north")) / placed.error.radius
    return not placed.marks.names and tilt > LEVEL_FLIGHT and gps_misfit(cameras, placed)["altitudes"] > POOR_GPS
