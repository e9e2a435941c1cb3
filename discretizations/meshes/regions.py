"""Which of some named regions each cell lies in."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hilbertvi.discretizations.meshes.arguments import as_name
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

NO_REGION = -1


def region_cells(mesh: Mesh, part: object) -> Array | None:
    """As `cells_of_regions`, where a part of the boundary may be meant too. A name of both means the boundary."""
    of_boundaries = [each for each in _listed(part) if as_name(each) in mesh.boundaries]
    for each in of_boundaries:
        if not isinstance(each, str) and str(each) in mesh.regions:
            raise ValueError(
                f"{each} is the number of both a boundary and a region. Write '{each}' for the boundary. For the "
                "region, give it another name in Mesh(..., regions=)."
            )
    return None if of_boundaries else cells_of_regions(mesh, part)


def cells_of_regions(mesh: Mesh, part: object) -> Array | None:
    """The cells of a region or a list of them, or None if `part` means something else."""
    names = [as_name(each) for each in _listed(part)]
    found = [mesh.regions[name] for name in names if name is not None and name in mesh.regions]
    return np.unique(np.concatenate(found)) if names and len(found) == len(names) else None


def _listed(part: object) -> list[object]:
    return list(part) if isinstance(part, list | tuple | set | frozenset) else [part]


def region_labels(mesh: Mesh, regions: Iterable[object]) -> Array:
    """For each cell, the place of its region among these. They must cover the mesh, without overlap."""
    names = tuple(map(str, regions))
    if names not in mesh._region_labels:
        mesh._region_labels[names] = _labels(mesh, names)
    return mesh._region_labels[names]


def _labels(mesh: Mesh, names: tuple[str, ...]) -> Array:
    labels = np.full(mesh.num_cells, NO_REGION, np.int32)
    known = ", ".join(map(repr, mesh.regions)) or "none"
    for i, name in enumerate(names):
        if name not in mesh.regions:
            hint = " It is a boundary; for a load there, use on=." if name in mesh.boundaries else ""
            raise ValueError(f"the mesh has no region {name!r}; its regions are {known}.{hint}")
        if (other := labels[mesh.regions[name]].max()) != NO_REGION:
            raise ValueError(f"the regions {names[other]!r} and {name!r} overlap, so a cell has two values. Drop one.")
        labels[mesh.regions[name]] = i
    if (bare := labels == NO_REGION).any():
        left_out = [repr(name) for name, cells in mesh.regions.items() if bare[cells].all()]
        remedy = f"Give a value for {', '.join(left_out)} too" if left_out else "Put them in a region"
        raise ValueError(
            f"{bare.sum()} of {mesh.num_cells} cells lie in none of the regions that have a value. {remedy}, "
            "or integrate over one region with on=."
        )
    return labels
