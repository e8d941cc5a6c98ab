"""What a file declares is checked before it takes memory."""

import base64
import gzip
import re
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager
from io import BytesIO

import h5py
import numpy as np
import pytest
import pyvista
from reading.samples import in_meshio, read

import fvkit as fv
from fvkit.cli import main


@contextmanager
def refused_cheaply(message):
    tracemalloc.start()
    try:
        with pytest.raises(fv.InputError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def zeros():
    """16 MiB of them, compressed."""
    return zlib.compress(bytes(2**24))


def with_array(path, name, block, count, block_size=2**24):
    """Replace an array of a VTK file by so many compressed blocks."""
    text = path.read_text()
    header = np.array([count, block_size, 0] + [len(block)] * count)
    header = header.astype("<u8" if 'header_type="UInt64"' in text else "<u4")
    data = (base64.b64encode(header.tobytes()) + base64.b64encode(block * count)).decode()
    text, found = re.subn(f'(Name="{name}"[^>]*>)[^<]*', lambda match: match[1] + data, text)
    assert found == 1
    path.write_text(text)


@pytest.mark.parametrize("name", ["Points", "connectivity", "offsets", "types", "K", "wind"])
def test_arrays_of_vtu(tmp_path, zeros, name):
    in_meshio().write(tmp_path / "a.vtu")
    with_array(tmp_path / "a.vtu", name, zeros, 12)
    with refused_cheaply("rows, not the|declares 201,"):
        fv.read_mesh(tmp_path / "a.vtu")


def test_a_block_that_is_larger_than_it_says(tmp_path, zeros):
    in_meshio().write(tmp_path / "a.vtu")
    with_array(tmp_path / "a.vtu", "K", zeros, 4, block_size=8)
    with refused_cheaply("does not have its 8 bytes"):
        fv.read_mesh(tmp_path / "a.vtu")


def test_files_for_pyvista(tmp_path, zeros):
    grid = pyvista.ImageData(dimensions=(3, 2, 1))
    grid.cell_data["K"] = [1.0, 2.0]
    grid.save(tmp_path / "a.vti")
    huge = (tmp_path / "a.vti").read_text().replace("0 2 0 1 0 0", "0 99999 0 99999 0 0")
    with refused_cheaply("cells"):
        read(tmp_path, huge, "b.vti")
    with_array(tmp_path / "a.vti", "K", zeros, 12)
    with refused_cheaply("rows, not the 2 "):
        fv.read_mesh(tmp_path / "a.vti")


@pytest.mark.parametrize("declared", ["6 3", "100000000 3"])
def test_hdf5_of_xdmf(tmp_path, declared):
    in_meshio().write(tmp_path / "a.xdmf")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        del file["data0"]
        file.create_dataset("data0", (10**8, 3), float, chunks=True)
    text = (tmp_path / "a.xdmf").read_text().replace('"6 3"', f'"{declared}"', 1)
    with refused_cheaply("declares"):
        read(tmp_path, text, "a.xdmf")


def test_files_for_meshio(tmp_path):
    with h5py.File(tmp_path / "a.med", "w") as file:
        file.create_dataset("COO", (10**9,), float, chunks=True)
    with refused_cheaply("declares 8,000,000,000 bytes"):
        fv.read_mesh(tmp_path / "a.med")
    packed = gzip.compress(bytes(2**25), 1)
    for size, message in (2**31, "declares"), (100, "cut short"):
        with refused_cheaply(message):
            read(tmp_path, packed[:-4] + size.to_bytes(4, "little"), "a.vol.gz")


def model():
    return fv.Diffusion(fv.interval(0, 1, 5), 1.0, initial=1.0, boundary=fv.Dirichlet(0))


@pytest.mark.parametrize("name", ["u", "connectivity", "fvkit"])
def test_our_results(tmp_path, zeros, name):
    model().run(until=0.1, dt=0.1).write(tmp_path / "a.vtu")
    with_array(tmp_path / "a.vtu", name, zeros, 12)
    with refused_cheaply("rows, not the|declares 201,"):
        fv.read_results(tmp_path / "a.vtu")


def with_huge_arrays(path):
    """Make the header of each array in a zip file claim 8 GB."""
    header = BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile(BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, header.getvalue() if name.endswith(".npy") else old.read(name))


def test_our_checkpoints(tmp_path):
    model().run(until=0.1, dt=0.1, checkpoint=tmp_path / "a.ckpt")
    with_huge_arrays(tmp_path / "a.ckpt")
    with refused_cheaply("does not fit"):
        model().run(until=0.2, dt=0.1, start=tmp_path / "a.ckpt")


def test_our_parts(tmp_path):
    in_meshio().write(tmp_path / "a.vtu")
    assert main(["partition", str(tmp_path / "a.vtu"), "1", "-o", str(tmp_path / "a.parts")]) == 0
    with_huge_arrays(tmp_path / "a.parts")
    with refused_cheaply("does not fit"):
        fv.read_mesh(tmp_path / "a.parts")
