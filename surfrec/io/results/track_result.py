"""The files of a tracked surface: a folder for each epoch, and `track.npz` to go on from."""

from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.dynamics import Dynamics
from surfrec.dynamics._change import combine_both_ways
from surfrec.dynamics._fourier import CosineState
from surfrec.dynamics._models import NAMED_DYNAMICS, state_size
from surfrec.dynamics._track import Motion, Track
from surfrec.engine.posterior.belief import Belief
from surfrec.error_model import SourceError
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError
from surfrec.io.results.archive import read_arrays, understanding, write_arrays
from surfrec.io.results.folder import EPOCHS, copy_from_result, read_summary, replacing, write_summary
from surfrec.io.results.result_maps import Maps
from surfrec.io.results.surface_npz import grid_from_data
from surfrec.io.results.surface_result import belief_from, read_stored, summary_head, write_maps, write_result

_STORE = "track.npz"

EpochLine = dict[str, Any]  # what the summary says of one epoch


def save_track(folder: Path, track: Track, motion: Motion) -> None:
    """Write a whole result folder. The epochs of this track that it holds already stay."""
    with replacing(folder) as draft:
        lines = copy_epochs(folder, draft, track) if (folder / _STORE).exists() else []
        if not lines or lines[-1]["time"] != track.times[-1]:
            lines.append(write_epoch(draft, track, track.knowledge.sources[-1].name))
        write_summary(draft, write_track(draft, track, motion, lines))


def copy_epochs(folder: Path, draft: Path, track: Track) -> list[EpochLine]:
    """Copy the epochs of an earlier result that belong to a track, and return their lines."""
    summary = read_summary(folder)
    if not grid_from_data(summary["grid"]).matches(track.knowledge.grid):
        return []
    lines = [line for line in summary.get("epochs", []) if line["time"] in track.times]
    if len(lines) == len(summary.get("epochs", [])) and (folder / EPOCHS).is_dir():
        copy_from_result(folder, draft, lambda name: name == EPOCHS)
        return lines
    return []


def write_epoch(draft: Path, track: Track, survey: str, suffix: str = "") -> EpochLine:
    """Write the folder of a track's last epoch, and return its line."""
    line: EpochLine = {"folder": f"{EPOCHS}/{len(track.times):04}{suffix}", "survey": survey, "time": track.times[-1]}
    if change := track.change:
        for name, volume in (("gained", change.gained), ("lost", change.lost), ("net", change.net)):
            line[name] = {"value": volume.mean, "sigma": volume.sigma}
        fraction_changed = float(change.significant[track.surveyed].mean())
        line |= {"rate": change.rate, "length": change.length, "share_changed": fraction_changed}
    folder, maps = draft / line["folder"], _epoch_maps(track)
    folder.mkdir(parents=True, exist_ok=True)
    write_maps(folder, maps)
    head = summary_head(maps.grid, maps.quantity, maps.rasters)
    write_summary(folder, head | {"prior": {"kind": "tracked"}, "epoch": line})
    return line


def smooth_epoch(folder: Path, backward: Estimate, alone: Estimate) -> None:
    """Rewrite an epoch's height and sigma with what later surveys tell."""
    maps = Maps.read(folder)
    mean, sigma = combine_both_ways(Estimate(maps.values.astype(float), maps.sigma.astype(float)), backward, alone)
    write_maps(folder, replace(maps, rasters={"height": mean, "sigma": sigma}))


def write_track(draft: Path, track: Track, motion: Motion, lines: list[EpochLine]) -> dict[str, Any]:
    """Write the last epoch at the top of a draft, with all that is needed to go on, and return the summary."""
    dynamics = motion.dynamics
    kind = next((name for name, known in NAMED_DYNAMICS.items() if type(dynamics) is known), None)
    header = {
        "time": track.times[-1],
        "times": track.times,
        "exact": track.is_exact,
        "noise_length": motion.noise_length,
        "volume_variance": track.volume_variance,
        "first_error": track.first_error and asdict(track.first_error),
        "kind": kind,
        "settings": {item.name: np.asarray(getattr(dynamics, item.name)).item() for item in fields(dynamics)}
        if kind
        else {},
    }
    arrays = {"mean": track.mean, "sigma": track.sigma, "power": track.power}
    arrays["alignment_variance"] = np.asarray(track.alignment_variance)
    if motion.stable is not None:
        arrays["stable"] = motion.stable
    write_arrays(draft / _STORE, header, arrays | {"state": track.state.mean, "spread": track.state.spread})
    return write_result(draft, track.with_error, _epoch_maps(track)) | {"epochs": lines, "smoothed": False}


def read_track(folder: Path, dynamics: Dynamics | None = None) -> tuple[Track, Motion]:
    summary = read_summary(folder)
    if not (folder / _STORE).exists():
        raise InputError(f"{folder}: `surfrec track` did not make it. Give it as the first survey instead.")
    header, arrays = read_arrays(folder / _STORE)
    with understanding(folder / _STORE):
        if dynamics is None and header["kind"] is None:
            raise InputError(f"{folder}: it was tracked with dynamics of your own. Pass them to `Tracker.load`.")
        dynamics = dynamics or NAMED_DYNAMICS[header["kind"]](**header["settings"])
        if state_size(dynamics) != arrays["state"].shape[-1]:
            raise InputError(f"{folder}: its state is not that of {dynamics!r}. Give dynamics of the stored kind.")
        knowledge = belief_from(read_stored(folder)).knowledge
        track = Track(
            times=tuple(header.get("times") or (line["time"] for line in summary["epochs"])),
            belief=Belief(knowledge.as_seen),
            error=knowledge.lone_group,
            mean=arrays["mean"],
            sigma=arrays["sigma"],
            state=CosineState(arrays["state"], arrays["spread"]),
            power=arrays["power"],
            is_exact=header["exact"],
            alignment_variance=arrays.get("alignment_variance", 0.0),
            volume_variance=header.get("volume_variance", 0.0),
            first_error=SourceError(**header["first_error"]) if header.get("first_error") else None,
        )
        return track, Motion(dynamics, header["noise_length"], arrays.get("stable"))


def _epoch_maps(track: Track) -> Maps:
    rasters = {"height": track.mean, "sigma": track.sigma_with_error, "support": track.knowledge.support}
    if change := track.change:
        rasters["change"], rasters["change_sigma"] = change.difference
        rasters["significant"] = (np.sign(change.difference.mean) * change.significant).astype(np.int8)
    return Maps(track.knowledge.grid, "height", rasters)
