"""The manual's code runs as it is printed, and its generated pages are complete."""

import re
import shutil
import sys
import textwrap
from pathlib import Path

import meshio
import numpy as np
import pytest
import shapely

import fvkit as fv

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)

# The reader's own files, which the pages name.
SAMPLES = {
    "bed.asc": "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 10\n-3 -2\n-4 -3\n",
    "wells.csv": "x,y,top\n0,0,12.5\n20,0,11.0\n0,20,13.1\n",
    "gauge.csv": "time,level\n0,10\n3600,45\n7200,30\n",
}
SAMPLE_MESHES = ("harbour.med", "site.vtu")


def write_samples(folder):
    shutil.copytree(ROOT / "meshes", folder / "meshes")
    for name, text in SAMPLES.items():
        (folder / name).write_text(text)
    points = [(0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (1.0, 1.0, 0.0), (0.0, 1.0, 0.0)]
    cells = [("triangle", [(0, 1, 2), (0, 2, 3)])]
    for name in SAMPLE_MESHES:
        meshio.write(folder / name, meshio.Mesh(points, cells, cell_data={"K": [[1e-4, 1e-6]]}))


def write_maps(folder):
    rasterio, pyogrio = pytest.importorskip("rasterio"), pytest.importorskip("pyogrio")
    place = {"crs": "EPSG:32756", "transform": rasterio.Affine(50, 0, 382_000, 0, -50, 6_354_100)}
    with rasterio.open(folder / "dem.tif", "w", "GTiff", 2, 2, 1, dtype="float64", **place) as dem:
        dem.write(np.array([[[2, 1], [2, 1]]]))
    layers = {
        "outline": shapely.box(0, 0, 100, 100),
        "houses": shapely.box(40, 40, 60, 60),
        "land": shapely.box(0, 0, 100, 20),
        "ends": shapely.LineString([(0, 0), (0, 100)]),
    }
    for name, shape in layers.items():
        binary = shapely.to_wkb(
            [shapely.transform(shape, lambda p: p + np.array([382_000, 6_354_000]))]
        )
        columns = [np.array(["road" if name == "land" else "inflow"], object)], ["name"]
        kind = {"geometry_type": shape.geom_type, "crs": place["crs"]}
        pyogrio.raw.write(folder / "site.gpkg", binary, *columns, layer=name, **kind)


def blocks(page):
    """The Python blocks, padded so that a traceback gives the line in the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(3)) + textwrap.dedent(match[3])
        for match in FENCE.finditer(text)
        if match[2] == "python"
    ]


PAGES = [page for page in (ROOT / "README.md", *sorted(DOCS.glob("*.md"))) if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs_in_order(page, tmp_path, monkeypatch):
    write_samples(tmp_path)
    if page.name == "maps.md":
        write_maps(tmp_path)
    monkeypatch.chdir(tmp_path)
    code, variables = blocks(page), {"__name__": "__main__"}
    for block in code:
        exec(compile(block, str(page), "exec", dont_inherit=True), variables)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")

    assert len(code) == page.read_text(encoding="utf-8").count("```python")
    for name in re.findall(r'\b(?:save|output)="([^"{]+)"', "".join(code)):
        assert (tmp_path / name).stat().st_size > 0


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: fvkit\.(\w+)$", (DOCS / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(fv.__all__)


def test_the_gallery_shows_every_case():
    page = (DOCS / "gallery.md").read_text(encoding="utf-8")
    pictures = [DOCS / name for name in re.findall(r"\]\((pictures/.+)\)", page)]
    cases = sorted(case.stem for case in (ROOT / "cases").glob("*.py"))
    assert sorted(picture.stem for picture in pictures) == cases, "Run scripts/gallery NAME."
    assert max(picture.stat().st_size for picture in pictures) <= 25_000
