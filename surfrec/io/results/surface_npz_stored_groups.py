"""Λ and η as arrays, and the groups of sources that share an error, as `surface.npz` holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import BANDS, ErrorPrior, Group, Role, Scaling
from surfrec.error_model import SourceError
from surfrec.estimate import Estimate
from surfrec.priors import Matern

Arrays = Mapping[str, np.ndarray]
_CORRECTIONS = {
    "moved": (2,),
    "moved_covariance": (2, 2),
    "false_relief": (BANDS,),
    "relief_covariance": (BANDS, BANDS),
}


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
        "sums": data.sums[informed],
        "shift": data.shift[informed],
        "link_counts": np.diff(data.links.indptr)[informed].astype(np.int32),
        "link_steps": (second - first).astype(np.int32),
        "link_values": data.links.data,
    }


def data_from_arrays(arrays: Arrays, size: int) -> DataFactor:
    if arrays["link_counts"].sum() != len(arrays["link_steps"]):
        raise ValueError("its arrays do not fit each other")
    nodes = np.flatnonzero(np.unpackbits(arrays["informed"], count=size))
    sums, shift = np.zeros((2, size))
    sums[nodes], shift[nodes] = arrays["sums"], arrays["shift"]
    first = np.repeat(nodes, arrays["link_counts"]).astype(np.int32)
    links = sparse.csr_array((arrays["link_values"], (first, first + arrays["link_steps"])), (size, size))
    return DataFactor(sums, links, shift)
