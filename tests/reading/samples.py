"""One small mesh in every format: a square cell and two triangles on (0, 2) by (0, 1)."""

import meshio
import numpy as np

import fvkit as fv

POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], float)

MSH2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "rivière"
2 1 "clay lens"
$EndPhysicalNames
$Nodes
6
1 0 0 0
2 1.0 0 0
3 2.0 0 0
4 0 1.0 0
5 1.0 1.0 0
6 2.0 1.0 0
$EndNodes
$Elements
4
1 1 2 1 1 1 4
2 2 2 2 1 2 3 6
3 3 2 1 1 1 2 5 4
4 2 2 2 1 2 6 5
$EndElements
"""

MEDIT = """MeshVersionFormatted 2
# Vertices come next
Dimension
2
Identifier
"G=Triangles;1"
Vertices 6
0 0 0
1 0 0
2 0 0
0 1 0
1 1 0
2 1 0
Corners 2
1 3
Edges 2
1 4 7
1 2 0
Triangles 2
2 3 6 2
2 6 5 2
Quadrilaterals 1
1 2 5 4 0
Tetrahedra 0
End
"""

SU2 = """% NELEM= 12
NDIME=2
NPOIN= 6 6
0 0 0
1 0 1
2 0 2
0 1 3
1 1
2 1
NELEM= 3
5 1 2 5 0
9 0 1 4 3
5 1 5 4 2
NMARK= 1
MARKER_TAG= rivière
MARKER_ELEMS= 1
3 0 3
"""

ABAQUS = """*Heading
A plate, 2 by 1
** *Node, in a comment
*Node, nset=all
10, 0., 0.
20, 1.
30, 2., 0.
40, , 1.
50, 1., 1.
60, 2., 1.
*ELEMENT, TYPE=CPE3H, ELSET=Sand
1, 20, 30, 60
*Element, type=S4R
2, 10, 20,
50, 40
*Element, type=DC2D3, elset=SAND
3, 20, 60, 50
*Element, type=T2D2, elset=rivière
4, 10, 40
*Element, type=MASS
5, 10
*Elset, elset="clay lens"
2,
*Elset, elset=both
sand, "clay lens"
*Elset, elset=_top, internal, generate
2, 2, 1
*Surface, type=ELEMENT, name=top
_top, S3
3, S2
*Nset, nset=bottom, generate
10, 30, 10
*Node Output
U
"""

FREEFEM = """6 4 2
0 0 1
1 0 1
2 0 0
0 1 1
1 1 0
2 1 0
2 3 6 2
1 2 5 0
1 5 4 0
2 6 5 2
1 4 7
1 2 3
"""

TYP2 = """ Vertices
6
0.0 0.0
1.0D+00 0.0
2.0 0.0
0.0 1.0
1.0 1.0
2.0 1.0
 cells
3
3 2 3 6
4 1 2 5 4
3 2 6 5
 centers
1.6 0.3
0.5 0.5
1.3 0.6
"""

VTK = """# vtk DataFile Version 3.0

ASCII
DATASET UNSTRUCTURED_GRID
POINTS 6 float
0 0 0 1 0 0 2 0 0 0 1 0 1 1 0 2 1 0
METADATA
INFORMATION 0

CELLS 3 14
3 0 3 4
4 2 5 1 4
4 0 1 3 4
CELL_TYPES 3
4 6 8
CELL_DATA 3
SCALARS CellEntityIds int 1
LOOKUP_TABLE default
7 2 -1
SCALARS log%20K double
LOOKUP_TABLE default
0 -4 -9
"""

TEXTS = {
    "a.msh": MSH2,
    "a.mesh": MEDIT,
    "a.su2": SU2,
    "a.inp": ABAQUS,
    "freefem.msh": FREEFEM,
    "a.typ2": TYP2,
    "a.vtk": VTK,
}


def in_meshio(marker="region"):
    return meshio.Mesh(
        POINTS,
        [
            ("line", [[0, 3]]),
            ("triangle", [[1, 2, 5]]),
            ("quad", [[0, 1, 4, 3]]),
            ("triangle", [[1, 5, 4]]),
        ],
        cell_data={marker: [[7], [2], [1], [2]], "K": [[0.0], [0.1], [0.2], [0.3]]},
        point_data={"wind": POINTS / 3},
    )


def read(folder, contents, name="a.msh", **options):
    path = folder / name
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return fv.read_mesh(path, **options)


def cell_groups(mesh):
    return {name: cells.tolist() for name, cells in mesh.cell_groups.items()}


def face_groups(mesh):
    """The face centres of each group."""
    return {
        name: sorted(map(tuple, mesh.face_centers[faces].round(9).tolist()))
        for name, faces in mesh.face_groups.items()
    }


def sizes(groups):
    return {name: len(members) for name, members in groups.items()}
