"""XDMF's series, references and inclusions."""

import contextlib

import h5py
import meshio
import numpy as np
import pytest
from reading.samples import POINTS, cell_groups, face_groups, in_meshio, read

import fvkit as fv

CELLS = '<DataItem Name="cells" Dimensions="2 4" NumberType="Int">0 1 4 3 1 2 5 4</DataItem>'
NODES = '<DataItem Name="nodes" Dimensions="6 2">0 0 1 0 2 0 0 1 1 1 2 1</DataItem>'
TOPOLOGY = f'<Topology Name="t" TopologyType="Quadrilateral">{CELLS}</Topology>'
GEOMETRY = f'<Geometry GeometryType="XY">{NODES}</Geometry>'
SHAPE = TOPOLOGY + GEOMETRY
BOTH = "*[self::Topology or self::Geometry]"


def xdmf(body):
    return f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>'


def attribute(item):
    return f'<Attribute Name="K" Center="Cell">{item}</Attribute>'


def series(*steps):
    grids = "".join(f'<Grid><Time Value="{t}"/>{step}</Grid>' for t, step in enumerate(steps))
    return f'<Grid Name="run" GridType="Collection" CollectionType="Temporal">{grids}</Grid>'


def include(path):
    return f'<xi:include xpointer="xpointer({path})"/>'


EARLY, LATE = (attribute(f'<DataItem Dimensions="2">{k} 2</DataItem>') for k in (1, 9))
FROM_MESH = include(f"/Xdmf/Domain/Grid[@GridType='Uniform'][1]/{BOTH}")
LAYOUTS = {
    "a mesh in each step": series(SHAPE + EARLY, SHAPE + LATE),
    "as DOLFIN": series(SHAPE + EARLY, include(f"//Grid[@Name='run']/Grid[1]/{BOTH}") + LATE),
    "as DOLFINx": f'<Grid GridType="Uniform">{SHAPE}</Grid>'
    + series(FROM_MESH + EARLY, FROM_MESH + LATE),
    "the mesh comes last": series(FROM_MESH + EARLY, FROM_MESH + LATE)
    + f'<Grid GridType="Uniform">{SHAPE}</Grid>',
    "references in attributes": SHAPE
    + series(
        "<Topology Reference=\"/Xdmf/Domain/Topology[@Name='t']\"/>"
        f'<Geometry Reference="/Xdmf/Domain/Geometry[1]"/>{EARLY}'
    ),
    "references in text": f'{CELLS}{NODES}<Grid><Topology Type="Quadrilateral">'
    '<DataItem Reference="XML">\n /Xdmf/Domain/DataItem[@Name="cells"]\n</DataItem></Topology>'
    '<Geometry Type="XY"><DataItem Reference="XML">/Xdmf/Domain/DataItem[2]</DataItem></Geometry>'
    f"{EARLY}</Grid>",
    "a row of a table": series(
        SHAPE
        + attribute(
            '<DataItem ItemType="HyperSlab" Dimensions="1 2">'
            '<DataItem Dimensions="3 2">1 0 1 1 1 2</DataItem>'
            '<DataItem Dimensions="3 2" Format="HDF">a.h5:/K</DataItem></DataItem>'
        )
    ),
    "a file for each step": '<Grid GridType="Collection" CollectionType="Temporal">'
    '<xi:include href="steps/0.xmf" xpointer="xpointer(//Xdmf/Domain/Grid)"/>'
    '<xi:include href="steps/never written.xmf"/></Grid>',
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_first_step_is_read(tmp_path, layout):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["K"] = [[7.0, 7], [1, 2], [9, 9]]
    (tmp_path / "steps").mkdir()
    (tmp_path / "steps/0.xmf").write_text(xdmf(f"<Grid>{SHAPE}{EARLY}</Grid>"))
    mesh = read(tmp_path, xdmf(LAYOUTS[layout]), "a.xdmf")
    assert mesh.centroids.tolist() == [[0.5, 0.5], [1.5, 0.5]]
    assert np.array_equal(mesh.points, POINTS[:, :2])
    assert mesh.cell_data["K"].tolist() == [1, 2]


@pytest.mark.parametrize("form", ["XML", "HDF", "Binary"])
def test_a_series_that_meshio_wrote(tmp_path, form):
    source = in_meshio()
    with contextlib.chdir(tmp_path), meshio.xdmf.TimeSeriesWriter("a.xdmf", form) as writer:
        writer.write_points_cells(source.points, source.cells[1:])
        for t in (1, 2):
            on_cells = {"K": [t * values for values in source.cell_data["K"][1:]]}
            on_cells["region"] = source.cell_data["region"][1:]
            writer.write_data(t, {"wind": t * POINTS}, on_cells)
    mesh = fv.read_mesh(tmp_path / "a.xdmf")
    assert mesh.cell_data["K"].tolist() == [0.1, 0.2, 0.3]
    assert np.array_equal(mesh.point_data["wind"], POINTS)
    assert (cell_groups(mesh), face_groups(mesh)) == ({"1": [1], "2": [0, 2]}, {})


def test_ghost_cells_in_a_set(tmp_path):
    ghosts = '<Set SetType="Cell" Ghost="1"><DataItem Dimensions="1">0</DataItem></Set>'
    mesh = read(tmp_path, xdmf(f"<Grid>{SHAPE}{EARLY}{ghosts}</Grid>"), "a.xdmf")
    assert mesh.cell_data["K"].tolist() == [2]


def test_a_computed_attribute_is_left_out_with_a_warning(tmp_path):
    computed = attribute(f'<DataItem ItemType="Function" Function="2 * $0">{NODES}</DataItem>')
    with pytest.warns(fv.FvkitWarning, match="'K' is left out"):
        assert not read(tmp_path, xdmf(f"<Grid>{SHAPE}{computed}</Grid>"), "a.xdmf").cell_data


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('<Grid Reference="/Xdmf/Domain/Grid"/>', "leads back to itself"),
        ('<xi:include href="a.xdmf" xpointer="xpointer(/Xdmf/Domain/*)"/>', "back to itself"),
        ('<Grid Reference="/Xdmf/Domain/Grid[2]"/>', "matches no element"),
        ('<Grid Reference="/Xdmf/Domain/Grid[position()>1]"/>', "XPath.*is not read"),
        ('<xi:include href="b.xdmf"/>', "b.xdmf.*no such file"),
        (f'<Grid><Topology TopologyType="2DCoRectMesh"/>{GEOMETRY}</Grid>', "is not read"),
        (series(), "no <Grid> with cells"),
    ],
)
def test_what_is_refused(tmp_path, body, message):
    with pytest.raises(fv.MeshError, match=message) as refusal:
        read(tmp_path, xdmf(body), "a.xdmf")
    assert "damaged" not in str(refusal.value)
