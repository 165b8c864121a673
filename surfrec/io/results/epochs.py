"""The files of a tracked surface: a folder for each epoch, and `track.npz` to go on from."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.dynamics import DampedWave, Diffusion, Dynamics, RandomWalk, SwiftHohenberg
from surfrec.errors import InputError
from surfrec.io.results.archive import read_arrays, write_arrays
from surfrec.io.results.folder import write_summary
from surfrec.io.results.maps import Maps
from surfrec.io.results.result import load, summary_of, write_maps
from surfrec.priors._spec import parse_spec
from surfrec.tracker import Epoch, Tracker

_KINDS = {"random-walk": RandomWalk, "diffusion": Diffusion, "wave": DampedWave, "swift-hohenberg": SwiftHohenberg}
_STORE = "track.npz"


def parse_dynamics(text: str) -> Dynamics:
    return parse_spec(text, _KINDS, "dynamics")


def epoch_maps(epoch: Epoch) -> Maps:
    rasters = {"height": epoch.mean, "sigma": epoch.sigma, "support": epoch.surface.support}
    if change := epoch.change:
        called = (np.sign(change.difference.mean) * change.significant).astype(np.int8)
        rasters |= {"change": change.difference.mean, "change_sigma": change.difference.sigma, "significant": called}
    return Maps(epoch.surface.grid, "height", rasters)


def write_epoch(folder: Path, epoch: Epoch, facts: dict[str, Any]) -> dict[str, Any]:
    """Return the epoch's line in the summary."""
    facts = facts | {"time": epoch.time}
    if change := epoch.change:
        facts |= {
            name: dict(zip(("value", "sigma"), getattr(change, name), strict=True))
            for name in ("gained", "lost", "net")
        }
        measured = epoch.surface.support > 0
        facts |= {
            "rate": change.rate,
            "length": change.length,
            "share_changed": float(change.significant[measured].mean()),
        }
    folder.mkdir(parents=True, exist_ok=True)
    write_maps(folder, maps := epoch_maps(epoch))
    write_summary(folder, summary_of(maps) | {"prior": {"kind": "tracked"}, "epoch": facts})
    return facts


def smooth_epoch(folder: Path, backward: Epoch, alone: Epoch) -> None:
    """Rewrite an epoch's height and sigma with what later surveys tell."""
    maps = Maps.read(folder)
    epoch = replace(backward, mean=maps.values.astype(float), sigma=maps.sigma.astype(float)).smoothed(backward, alone)
    write_maps(folder, replace(maps, rasters={"height": epoch.mean, "sigma": epoch.sigma}))


def write_tracker(folder: Path, tracker: Tracker) -> None:
    header, arrays = tracker._stored()
    kind = next(name for name, known in _KINDS.items() if type(tracker.dynamics) is known)
    settings = {item.name: getattr(tracker.dynamics, item.name) for item in fields(tracker.dynamics)}
    write_arrays(folder / _STORE, header | {"kind": kind, "settings": settings}, arrays)


def read_tracker(folder: Path) -> Tracker:
    if not (folder / _STORE).exists():
        raise InputError(f"{folder}: `surfrec track` did not make it. Give it as the first survey instead.")
    header, arrays = read_arrays(folder / _STORE)
    return Tracker._restored(load(folder), _KINDS[header["kind"]](**header["settings"]), header, arrays)
