"""Meshes that other people and tools wrote."""

import json

import numpy as np
import pytest
from reading.samples import sizes

import fvkit as fv


def test_every_public_mesh_is_as_expected(public_data, capfd):
    expectations = json.loads((public_data / "meshes/expected.json").read_text())
    for name, expected in expectations.items():
        mesh = fv.read_mesh(public_data / "meshes" / name)
        found = {
            "cells": mesh.n_cells,
            "area": pytest.approx(mesh.volumes.sum(), rel=1e-9),
            "cell_groups": sizes(mesh.cell_groups),
            "face_groups": sizes(mesh.face_groups),
        }
        for key in expected.keys() - {"about"}:
            assert expected[key] == found[key], (name, key)
    assert capfd.readouterr() == ("", "")


def test_fvca_meshes_fill_the_unit_square_with_no_inner_wall(public_data):
    paths = sorted((public_data / "fvca5").glob("*.typ2"))
    assert paths
    for path in paths:
        mesh = fv.read_mesh(path)
        assert mesh.volumes.sum() == pytest.approx(1, rel=1e-9), path.name
        assert mesh.face_areas[mesh.boundary_faces].sum() == pytest.approx(4), path.name


@pytest.mark.parametrize(
    ("name", "n_outside"),
    [("gridap_periodic", 36), ("mfem_annulus_sector_o3", 8), ("petsc_square_periodic", 0)],
)
def test_periodic_sides_are_joined(public_data, name, n_outside):
    mesh = fv.read_mesh(public_data / f"meshes/{name}.msh", periodic=True)
    assert len(mesh.boundary_faces) == n_outside


def test_markers_of_other_formats(public_data):
    su2 = fv.read_mesh(public_data / "meshes/su2_cantilever.su2")
    assert sizes(su2.face_groups) == {"feabound": 210, "clamped": 10}
    wing = fv.read_mesh(public_data / "meshes/freefem_aile.msh")
    assert np.array_equal(np.sort(np.hstack([*wing.face_groups.values()])), wing.boundary_faces)
    flat = fv.read_mesh(public_data / "meshes/sfepy_apartment.vtk")
    assert list(flat.cell_groups) == ["1", "2", "3"]


def test_public_scripts(public_data):
    mesh = fv.read_mesh(public_data / "meshes/nutils_mesh2d.geo")
    lengths = {name: mesh.face_areas[faces].sum() for name, faces in mesh.face_groups.items()}
    assert lengths == pytest.approx({"neumann": 2, "dirichlet": 4, "extra": 2, "iface": 1})
    dam = fv.read_mesh(public_data / "meshes/rdycore_planar_dam.geo")
    assert dam.volumes.sum() == pytest.approx(200 * 200 - 10 * (30 + 95))
