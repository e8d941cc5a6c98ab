"""Whatever is done to a file, reading gives a mesh or an FvkitError."""

import os
import random
import re
import warnings

import numpy as np
import pytest
from reading.samples import TEXTS, in_meshio, read

import fvkit as fv

ROUNDS = int(os.environ.get("FVKIT_FUZZ_ROUNDS", "150"))
WORDS = [b"", b"0", b"-1", b"1", b"2", b"3", b"7", b"1.5", b"1e308", b"nan", b"inf", b"x", b"\xff"]
WORDS += [b"1000000000000", b"2147483648", b"999999999999999999", b"9" * 30]
BY_MESHIO = {
    "text.vtu": {"binary": False},
    "zlib.vtu": {},
    "plain.vtu": {"compression": None},
    "binary.vtk": {},
    "a.xdmf": {"data_format": "XML"},
    "a.meshb": {},
}
BY_GMSH = ["1-0", "2.2-0", "2.2-1", "4-0", "4.1-0", "4.1-1"]


def damaged(data, rng):
    at = rng.randrange(len(data))
    lines = data.splitlines(keepends=True)
    line = rng.randrange(len(lines))
    match rng.randrange(7):
        case 0:
            return data[: at + 1]
        case 1:
            return data[:at] + rng.randbytes(1) + data[at + 1 :]
        case 2:
            return (
                data[:at] + rng.choice([b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f"]) + data[at + 4 :]
            )
        case 3:
            return b"".join(lines[:line] + lines[line + 1 :]) or data
        case 4:
            return b"".join([*lines[:line], rng.choice(lines), *lines[line:]])
    start, end = rng.choice([word.span() for word in re.finditer(rb"[\w.]+|$", data)])
    return data[:start] + rng.choice(WORDS) + data[end:] or data


def check_damage(folder, data, **options):
    rng, refused = random.Random(0), 0
    assert read(folder, data, **options).volumes.sum() == pytest.approx(2)
    for _ in range(ROUNDS):
        contents = damaged(data, rng)
        if rng.random() < 0.3:
            contents = damaged(contents, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fv.FvkitWarning)
            try:
                assert np.isfinite(read(folder, contents, **options).volumes).all()
            except fv.FvkitError:
                refused += 1
    assert refused > ROUNDS / 4


@pytest.mark.parametrize("name", TEXTS)
def test_text(tmp_path, name):
    check_damage(tmp_path, TEXTS[name].encode())


@pytest.mark.parametrize("name", ["a.msh", "freefem.msh", "a.su2"])
def test_a_file_cut_anywhere_is_refused(tmp_path, name):
    text = TEXTS[name].replace("NMARK= 1\n", "").replace("NDIME=2", "NDIME=2\nNMARK= 1").rstrip()
    for end in range(len(text)):
        with pytest.raises(fv.MeshError):
            read(tmp_path, text[:end])


@pytest.mark.parametrize("name", BY_MESHIO)
def test_written_by_meshio(tmp_path, name):
    in_meshio().write(tmp_path / name, **BY_MESHIO[name])
    check_damage(tmp_path, (tmp_path / name).read_bytes())


@pytest.mark.parametrize("name", BY_GMSH)
def test_written_by_gmsh(gmsh, tmp_path, name):
    version, binary = map(float, name.split("-"))
    gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], name="sand")
    gmsh.model.addPhysicalGroup(1, [2, 4], name="river")
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 1)
    shift = np.eye(4)
    shift[0, 3] = 2
    gmsh.model.mesh.setPeriodic(1, [2], [4], shift.ravel())
    gmsh.model.mesh.generate(2)
    options = {"MshFileVersion": version, "Binary": binary, "SaveParametric": 1}
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(str(tmp_path / "whole.msh"))
    data = (tmp_path / "whole.msh").read_bytes()
    row = np.int32(1).tobytes() + np.float64(0.5).tobytes() if binary else b"1 0.5"
    data += b'$NodeData\n1\n"h"\n1\n0\n3\n0\n1\n1\n%s\n$EndNodeData\n' % row
    check_damage(tmp_path, data, periodic=version > 1)
