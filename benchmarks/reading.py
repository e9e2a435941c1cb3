"""Reading mesh files beside meshio, and how that scales. Arguments, such as Medit, select formats by name."""

import sys
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import meshio
import numpy as np
from _measure import finish, isolated, least_seconds, target

import hilbertvi as hv

FORMATS = {
    "MSH 4.1 text": ("msh", {"file_format": "gmsh", "binary": False}),
    "MSH 4.1 binary": ("msh", {"file_format": "gmsh", "binary": True}),
    "MSH 2.2 text": ("msh", {"file_format": "gmsh22", "binary": False}),
    "MSH 2.2 binary": ("msh", {"file_format": "gmsh22", "binary": True}),
    "VTU": ("vtu", {}),
    "legacy VTK": ("vtk", {}),
    "XDMF": ("xdmf", {}),
    "Abaqus": ("inp", {}),
    "Medit text": ("mesh", {}),
    "Medit binary": ("meshb", {}),
    "Netgen": ("vol", {}),
    "Netgen, gzipped": ("vol.gz", {}),
}
ABSURD = {
    "msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n99999999999\n1 0 0 0\n$EndNodes\n",
    "mesh": "MeshVersionFormatted 2\nDimension 3\nVertices\n99999999999\n0 0 0 0\nEnd\n",
    "vol": "mesh3d\npoints\n99999999999\n0 0 0\nendmesh\n",
}


def written(folder, side, suffix, options):
    grid, path = hv.rectangle_mesh(side), Path(folder, f"{side}.{suffix}")
    points = np.pad(grid.points, ((0, 0), (0, 1)))
    tags = {name: [np.ones(grid.num_cells, int)] for name in ("gmsh:physical", "gmsh:geometrical")}
    if suffix in ("mesh", "meshb"):  # they hold one number for each cell
        del tags["gmsh:geometrical"]
    meshio.write(path, meshio.Mesh(points, [("triangle", grid.cells.copy())], cell_data=tags), **options)
    return path


def through_meshio(path):
    found = meshio.read(path, "gmsh" if path.suffix == ".msh" else None)
    return hv.Mesh(found.points, found.cells_dict["triangle"])


def peak_bytes(path):
    tracemalloc.start()
    hv.read_mesh(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def refuses(path):
    try:
        hv.read_mesh(path)
    except ValueError:
        return True
    return False


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for name, (suffix, options) in FORMATS.items():
            if sys.argv[1:] and not name.startswith(tuple(sys.argv[1:])):
                continue
            small, large = (written(folder, side, suffix, options) for side in (224, 708))
            own = least_seconds(hv.read_mesh, large, repeats=5)
            target(f"{name}, 10⁶ cells: {own:.2f} s over meshio's", own / least_seconds(through_meshio, large), 1)
            target("    time of ten times the cells", own / least_seconds(hv.read_mesh, small), 12)
            target("    memory of ten times the cells", peak_bytes(large) / peak_bytes(small), 12)
        for suffix, text in ABSURD.items():
            (absurd := Path(folder, f"absurd.{suffix}")).write_text(text)
            refused, seconds, _ = isolated(refuses, absurd)
            target(f"seconds to refuse an absurd header in .{suffix}", seconds if refused else np.inf, 0.5)
    finish()
