"""XDMF files as DOLFINx, FEniCS, meshio and VTK lay them out."""

import meshio
import numpy as np
import pytest

import hilbertvi as hv

CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
SQUARE = np.array(CUBE)[:4, :2]


def item(values):
    kind, text = "Int" if np.asarray(values).dtype.kind == "i" else "Float", " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{" ".join(map(str, np.shape(values)))}" NumberType="{kind}">{text}</DataItem>'


def mesh(name, shift=0, more=""):
    topology = f'<Topology TopologyType="Triangle">{item([[0, 1, 2], [0, 2, 3]])}</Topology>'
    geometry = f'<Geometry GeometryType="XY">{item(SQUARE + np.array([shift, 0]))}</Geometry>'
    return f'<Grid Name="{name}">{topology}{geometry}{more}</Grid>'


def attribute(name, values):
    return f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'


def tags(pointer, edge):
    include = f'<xi:include xpointer="{pointer}"/>' if pointer else ""
    topology = f'<Topology TopologyType="PolyLine">{item([edge])}</Topology>'
    return f'<Grid Name="tags">{include}{topology}{attribute("facet_tags", [1])}</Grid>'


def read(folder, *grids):
    heading = '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">'
    (folder / "a.xdmf").write_text(f"{heading}<Domain>{''.join(grids)}</Domain></Xdmf>")
    return hv.read_mesh(folder / "a.xdmf")


def measure(found):
    return pytest.approx(hv.L2(found).integrate(1))


@pytest.mark.parametrize(
    "pointer",
    [
        "xpointer(/Xdmf/Domain/Grid[@Name='{name}']/Geometry)",
        "xpointer(//Grid[@Name=&quot;{name}&quot;]/*[self::Geometry])",
        "element(/1/1/{number}/2)",
    ],
)
def test_tags_go_to_the_mesh_that_they_name(tmp_path, pointer):
    others, own = tags(pointer.format(name="b", number=2), [2, 3]), tags(pointer.format(name="a", number=1), [0, 1])
    with pytest.warns(UserWarning, match="several meshes"):
        assert read(tmp_path, mesh("a"), mesh("b", 5), others, own).boundaries["1"].tolist() == [[0, 1]]


@pytest.mark.parametrize("pointer", ["xpointer(/Xdmf/Domain/Grid/Geometry)", ""])
def test_tags_that_fit_two_meshes_are_left_out(tmp_path, pointer):
    assert "1" in read(tmp_path, mesh("a"), tags(pointer, [0, 1])).boundaries
    with pytest.warns(UserWarning, match="left out") as caught:
        assert not read(tmp_path, mesh("a"), mesh("b", 5), tags(pointer, [0, 1])).boundaries
    assert "which mesh" in str(caught[-1].message)


def test_only_the_grids_of_one_collection_are_joined(tmp_path):
    parts = mesh("a", 0, attribute("material", [0, 0])) + mesh("b", 1, attribute("material", [1, 1]))
    with pytest.warns(UserWarning, match="'c' was left out"):
        found = read(tmp_path, *(f'<Grid GridType="Collection">{grids}</Grid>' for grids in (parts, mesh("c", 2))))
    assert {name: cells.tolist() for name, cells in found.regions.items()} == {"0": [0, 1], "1": [2, 3]}


def test_the_values_of_a_series_are_not_tags(tmp_path):
    include = "<xi:include xpointer=\"xpointer(//Grid[@Name='a']/*[self::Topology or self::Geometry])\"/>"
    step = f"<Grid>{include}{attribute('count', [4, 5])}</Grid>"
    found = read(tmp_path, mesh("a"), f'<Grid GridType="Collection" CollectionType="Temporal">{step * 2}</Grid>')
    assert (found.num_cells, list(found.regions)) == (2, [])


def test_sets_and_hidden_cells(tmp_path):
    subset = lambda attributes: mesh("a", 0, f'<Set Name="steel" {attributes}>{item([1])}</Set>')
    assert read(tmp_path, subset('SetType="Cell"')).regions["steel"].tolist() == [1]
    with pytest.warns(UserWarning, match="'steel' was left out"):
        read(tmp_path, subset('SetType="Node"'))
    for kind in ("Cell", "Node"):
        with pytest.raises(ValueError, match="only a part"):
            read(tmp_path, subset(f'SetType="{kind}" Ghost="1"'))
    assert measure(read(tmp_path, mesh("a", 0, attribute("vtkGhostType", [32, 0])))) == 0.5


@pytest.mark.parametrize(
    ("include", "words"),
    [
        ('href="rest.xmf"', "rest.xmf"),
        ('xpointer="xpointer(//Nothing)"', "cannot be followed"),
        ('xpointer="element(/1/1/1)"', "includes itself"),
    ],
)
def test_an_include_is_not_passed_over(tmp_path, include, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, f'<Grid GridType="Collection">{mesh("a")}<xi:include {include}/></Grid>')


@pytest.mark.parametrize(
    ("topology", "geometry", "arrays"),
    [
        ("3DCoRectMesh", "ORIGIN_DXDYDZ", [[9, 4, 1], [3, 2, 0.5]]),
        ("3DRectMesh", "VXVYVZ", [[1, 1.2, 2], [4, 6], [9, 12]]),
        ("3DSMesh", "XYZ", [[[x, y, z] for z in (9, 12) for y in (4, 6) for x in (1, 1.2, 2)]]),
    ],
)
def test_structured_grids(tmp_path, topology, geometry, arrays):
    points = f'<Geometry GeometryType="{geometry}">{"".join(map(item, arrays))}</Geometry>'
    found = read(tmp_path, f'<Grid><Topology TopologyType="{topology}" Dimensions="2 2 3"/>{points}</Grid>')
    assert (measure(found), found.points.min(axis=0).tolist()) == (6, [1, 4, 9])


def test_solids_alone_and_mixed(tmp_path):
    points = np.array([*CUBE, [0.5, 0.5, 2], [2, 0, 0], [2, 0, 1]])
    cells = [("hexahedron", [range(8)]), ("pyramid", [range(4, 9)]), ("wedge", [[1, 9, 2, 5, 10, 6]])]
    for chosen, volume in ((cells[:1], 1), (cells[1:2], 1 / 3), (cells[2:], 1 / 2), (cells, 11 / 6)):
        meshio.write(tmp_path / "a.xdmf", meshio.Mesh(points, chosen), data_format="XML")
        assert measure(hv.read_mesh(tmp_path / "a.xdmf")) == volume
