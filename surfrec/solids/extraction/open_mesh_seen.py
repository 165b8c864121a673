"""The mesh of what was seen."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._progress import advance, stage
from surfrec.exceptions import InputError
from surfrec.solids.extraction.marching_cubes import contour
from surfrec.solids.extraction.marching_cubes_extending import extend
from surfrec.solids.extraction.open_mesh import filter_vertices
from surfrec.solids.extraction.open_mesh_readings import Readings, read_colours, read_sums
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.topology import Net, faces_among
from surfrec.solids.voxel_sums import SolidKnowledge

_LEAST_PIECE = 100  # vertices that are as sure as usual; a piece that is worth less is a stray
_MOST_WORTH = 4.0  # of a vertex that is surer
_LEAST_SHARE = 0.5  # of a view. With less, a vertex is where grazing facets would meet if they went on


class Seen(NamedTuple):
    """The mesh, with the two voxels between which each vertex lies, and their distances."""

    mesh: SolidMesh
    ends: IntArray
    distances: FloatArray


def mesh_of_seen(known: SolidKnowledge) -> Seen:
    with stage("finding the mesh", 3):
        field = extend(known.blocks, known.distances())
        advance()
        whole = contour(known.blocks, field.distances)
        advance()
        read = read_sums(known, field, whole)
        faces, kept = faces_among(whole.faces, np.maximum(read.seen_through, _LEAST_SHARE) < read.shares)
        if not len(faces):
            raise InputError(
                f"{known.sources[-1]['name']}: the views agree on no surface at voxels of {known.setting.voxel:g}. "
                "Check the poses, or choose another size."
            )
        faces, among_kept = faces_among(faces, _is_no_stray(Net(faces, len(kept)), read.taken(kept)))
        kept = kept[among_kept]
        found, read = whole.with_vertices(kept, faces), read.taken(kept)
        advance()
    with stage("filtering the mesh"):
        filtered = filter_vertices(Net(faces, len(kept)), found.points, read)

    voxel = np.float32(known.setting.voxel)
    mesh = SolidMesh(
        known.setting,
        points=known.setting.in_world(filtered.points),
        faces=faces,
        normals=filtered.normals,
        local=voxel * filtered.local,
        broad=voxel * filtered.broad,
        common=voxel * read.common,
        guessed=np.zeros(len(kept), np.float32),
        patch=np.zeros(len(kept), np.int32),
        support=np.rint(read.views).astype(np.int32),
        colours=read_colours(known, field, found),
        pose_errors=known.pose_errors,
    )
    return Seen(mesh, found.ends, field.distances[found.ends])


def _is_no_stray(net: Net, read: Readings) -> BoolArray:
    pieces = net.pieces()
    worth = np.bincount(pieces, np.minimum(np.median(read.variance[::7]) / read.variance, _MOST_WORTH))
    return (worth >= min(_LEAST_PIECE, worth.max()))[pieces]
