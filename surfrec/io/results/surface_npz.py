"""`surface.npz`: the knowledge representation (Λ and η), the error groups, the grid and the prior.

docs/formats.md describes it. Λ is stored by its row sums ("sums") and its off-diagonal entries ("link_…"), and η as
"shift".
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import BANDS, ErrorPrior, Group, Role, Scaling
from surfrec.engine.knowledge.knowledge import CosineModel, Knowledge
from surfrec.error_model import SourceError
from surfrec.estimate import Estimate
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid, frame_of
from surfrec.io.results.archive import read_arrays, understanding, write_arrays
from surfrec.io.results.migration import FIRST_WITH_ERROR_TERMS, OlderScene, with_error_terms
from surfrec.priors import Matern, Prior
from surfrec.priors._spec import prior_from_data, prior_to_data, stretched
from surfrec.source import Source

STORE = "surface.npz"

Arrays = Mapping[str, np.ndarray]
_CORRECTIONS = {
    "moved": (2,),
    "moved_covariance": (2, 2),
    "false_relief": (BANDS,),
    "relief_covariance": (BANDS, BANDS),
}


def write_knowledge(path: Path, knowledge: Knowledge, *, is_draft: bool = False) -> None:
    write_arrays(path, *knowledge_to_data(knowledge), is_draft=is_draft)


def knowledge_to_data(knowledge: Knowledge) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    model, cosines = knowledge.model, knowledge.cosines
    groups, group_arrays = groups_to_data(knowledge.groups)
    header = {
        "grid": grid_to_data(knowledge.grid),
        "prior": prior_to_data(knowledge.prior),
        "prior_errors": dict(knowledge.prior_errors),
        "learned": knowledge.learned,
        "pyramid": {name: getattr(model.pyramid, name) for name in ("degree", "skew", "corner", "levels")},
        "jump": model.jump,
        "sources": [source.to_record() for source in knowledge.sources],
        "groups": groups,
        "migrated": knowledge.is_migrated,
    }
    optional = {
        "base": knowledge.base,
        "variance_limit": knowledge.variance_limit,
        "mask": knowledge.grid.mask,
        "cuts": model.pyramid.cuts,
        "roughness_steps": model.roughness_steps,
    }
    arrays = {"power": model.power, "support": knowledge.support} | data_to_arrays(knowledge.data) | group_arrays
    arrays |= {name: array for name, array in optional.items() if array is not None}
    arrays |= {f"layer_{name}": layer for name, layer in knowledge.layers.items()}
    if cosines:
        arrays |= {"cosine_variance": cosines.variance, "cosine_noise": cosines.noise_shape}
    return header, arrays


def read_knowledge(path: Path, scene: OlderScene | None = None) -> Knowledge:
    """A tile of an older format needs its `scene`."""
    header, arrays = read_arrays(path)
    with understanding(path):
        grid = grid_from_data(header["grid"], arrays.get("mask"))
        if arrays["support"].shape != grid.shape:
            raise ValueError("its arrays do not fit its grid")
        pyramid = pyramid_from_data(header["pyramid"], grid, arrays.get("cuts"))
        if any(len(arrays[name]) != pyramid.size for name in ("cuts", "roughness_steps") if name in arrays):
            raise ValueError("its arrays do not fit each other")
        version, cosines = int(arrays["format_version"]), None
        if "cosine_variance" in arrays:
            cosines = CosineModel(arrays["cosine_variance"], arrays["cosine_noise"])
        knowledge = Knowledge(
            grid=grid,
            prior=stored_prior(header["prior"], grid, version),
            model=Model(pyramid, arrays["power"], arrays.get("roughness_steps"), header["jump"]),
            data=data_from_arrays(arrays, pyramid.size),
            support=arrays["support"],
            layers={name.removeprefix("layer_"): layer for name, layer in arrays.items() if name.startswith("layer_")},
            sources=tuple(map(Source.from_record, header["sources"])),
            prior_errors=header["prior_errors"],
            learned=header["learned"],
            base=arrays.get("base"),
            variance_limit=arrays.get("variance_limit"),
            cosines=cosines,
            groups=groups_from_data(header.get("groups", []), arrays, pyramid.size),  # format 1 has none
            is_migrated=header.get("migrated", True),
        )
        return knowledge if version >= FIRST_WITH_ERROR_TERMS else with_error_terms(knowledge, header, arrays, scene)


def stored_prior(data: dict[str, Any], grid: Grid, version: int) -> Prior:
    """Format 1 took a projection's unit for a ground unit, even where its scale is far from 1."""
    prior = prior_from_data(data)
    if version > 1 or grid.spacing == grid.cell or frame_of(grid).is_in_degrees:
        return prior
    return stretched(prior, *np.divide(grid.spacing, grid.cell).tolist())


def grid_to_data(grid: Grid) -> dict[str, Any]:
    """Return all of a grid but its mask, as JSON holds it."""
    data = {name: getattr(grid, name) for name in ("shape", "cell", "origin", "crs", "unit")}
    view = grid.view
    data["view"] = view and {"matrix": view.matrix.tolist(), "pose": view.pose.tolist(), "distortion": view.distortion}
    data["frame"] = None if grid.frame is None else grid.frame.tolist()
    return data


def grid_from_data(data: Mapping[str, Any], mask: np.ndarray | None = None) -> Grid:
    return Grid(**{**data, "view": data["view"] and Pinhole(**data["view"]), "mask": mask})


def pyramid_from_data(data: Mapping[str, Any], grid: Grid, cuts: np.ndarray | None = None) -> Pyramid:
    return Pyramid(grid.shape, data["degree"], data["skew"], tuple(data["corner"]), cuts, data.get("levels"))


def groups_to_data(groups: Sequence[Group]) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """Return the header's list, and the arrays."""
    records = []
    arrays: dict[str, np.ndarray] = {}
    for index, group in enumerate(groups):
        records.append(
            {
                "names": group.names,
                "digests": group.digests,
                "merged": group.merged,
                "control": group.control,
                "stated": {name: size and float(size) for name, size in asdict(group.stated).items()},
                "prior": {name: float(size) for name, size in group.prior._asdict().items()},
                "pivot": group.pivot,
                "modes": list(group.patterns),
                "open_modes": dict(group.open_patterns),
                "owners": dict(group.owners),
                "field": (field := group.field_correlation)
                and {"length": field.length, "smoothness": field.smoothness},
                "role": group.role,
                "taught_prior": group.taught_prior,
                "found": {name: list(each) for name, each in group.found.items()},
                "scaling": group.scaling._asdict(),
                **{name: getattr(group, name).tolist() for name in _CORRECTIONS},
            }
        )
        rasters = {f"mode_{number}": raster for number, raster in enumerate(group.patterns.values())}
        if group.field_sigma is not None:
            rasters["field_sigma"] = group.field_sigma
        arrays |= {f"group_{index}_{name}": array for name, array in (data_to_arrays(group.data) | rasters).items()}
    return records, arrays


def groups_from_data(records: Sequence[Mapping[str, Any]], arrays: Arrays, size: int) -> tuple[Group, ...]:
    groups = []
    for index, record in enumerate(records):
        prefix = f"group_{index}_"
        own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        groups.append(
            Group(
                data=data_from_arrays(own, size),
                stated=SourceError(**record["stated"]),
                prior=ErrorPrior(**record["prior"]),
                pivot=tuple(record["pivot"]),
                names=tuple(record["names"]),
                digests=tuple(record["digests"]),
                merged=tuple(record["merged"]),
                control=tuple(record.get("control", ())),
                patterns={name: own[f"mode_{number}"] for number, name in enumerate(record["modes"])},
                open_patterns=record.get("open_modes", {}),
                owners=record.get("owners", {}),
                field_sigma=own.get("field_sigma"),
                field_correlation=Matern(1.0, **record["field"]) if record.get("field") else None,
                role=Role(record.get("role", Role.OTHER)),
                taught_prior=record.get("taught_prior", False),
                found={name: Estimate(*each) for name, each in record.get("found", {}).items()},
                scaling=Scaling(**record.get("scaling", {})),
                **{name: np.array(record[name], float).reshape(shape) for name, shape in _CORRECTIONS.items()},
            )
        )
    return tuple(groups)


def data_to_arrays(data: DataFactor) -> dict[str, np.ndarray]:
    informed = data.informed()
    first, second = data.pairs
    return {
        "informed": np.packbits(informed),
        "sums": data.row_sums[informed],
        "shift": data.information_vector[informed],
        "link_counts": np.diff(data.off_diagonal.indptr)[informed].astype(np.int32),
        "link_steps": (second - first).astype(np.int32),
        "link_values": data.off_diagonal.data,
    }


def data_from_arrays(arrays: Arrays, size: int) -> DataFactor:
    if arrays["link_counts"].sum() != len(arrays["link_steps"]):
        raise ValueError("its arrays do not fit each other")
    nodes = np.flatnonzero(np.unpackbits(arrays["informed"], count=size))
    row_sums, information_vector = np.zeros((2, size))
    row_sums[nodes], information_vector[nodes] = arrays["sums"], arrays["shift"]
    first = np.repeat(nodes, arrays["link_counts"]).astype(np.int32)
    off_diagonal = sparse.csr_array((arrays["link_values"], (first, first + arrays["link_steps"])), (size, size))
    return DataFactor(row_sums, off_diagonal, information_vector)
