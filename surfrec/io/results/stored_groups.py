"""Λ and η as arrays, and the groups of sources that share an error, as `surface.npz` holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import BANDS, ErrorPrior, Group
from surfrec.engine.knowledge.shared_field import SharedField
from surfrec.evidence import SourceError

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
                "modes": list(group.modes),
                "adds_to_sigma": group.adds_to_sigma,
                "shared_length": group.shared.length if group.shared else None,
                **{name: getattr(group, name).tolist() for name in _CORRECTIONS},
            }
        )
        rasters = {f"mode_{number}": np.asarray(raster) for number, raster in enumerate(group.modes.values())}
        if group.shared:
            rasters |= {"shared_sigma": group.shared.sigma, "shared_log_weight": group.shared.log_weight}
        arrays |= {f"group_{index}_{name}": array for name, array in (data_to_arrays(group.data) | rasters).items()}
    return records, arrays


def groups_from_data(records: Sequence[Mapping[str, Any]], arrays: Arrays, size: int) -> tuple[Group, ...]:
    groups = []
    for index, record in enumerate(records):
        prefix = f"group_{index}_"
        own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        modes = {name: own[f"mode_{number}"] for number, name in enumerate(record["modes"])}
        shared = None
        if length := record["shared_length"]:
            shared = SharedField(own["shared_sigma"], own["shared_log_weight"], length, tuple(modes.values()))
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
                adds_to_sigma=record.get("adds_to_sigma", False),
                modes=modes,
                shared=shared,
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
