import numpy as np
import pytest
from meshing import moved, shaken, triangles

import fvkit as fv

MESHES = {
    "grid": lambda: fv.rectangle((0, 1), (0, 1), (21, 21)),
    "grid, at a vertex": lambda: fv.rectangle((0, 1), (0, 1), (20, 20)),
    "flat cells": lambda: fv.rectangle((0, 1), (0, 1), (15, 44)),
    "triangles": lambda: triangles(1 / 16),
    "skewed": lambda: shaken(20, kind="mixed"),
    "voronoi": lambda: triangles(1 / 16).voronoi(),
}


def thiem(radius=0.0, position=(0.5, 0.5)):
    return fv.exact.thiem(rate=-3, transmissivity=2, distance=1, position=position, radius=radius)


@pytest.mark.parametrize("shape", MESHES)
@pytest.mark.parametrize("radius", [1e-3, 0.03])
def test_head_and_rate_agree_with_thiem(shape, radius):
    mesh, bore = MESHES[shape](), float(thiem(radius)(0.5, 0.5))
    by_head, by_rate = (
        fv.Darcy(mesh, 2, wells=[well], boundary=fv.Dirichlet(thiem())).solve()
        for well in (
            fv.Well((0.5, 0.5), head=bore, radius=radius),
            fv.Well((0.5, 0.5), -3, radius=radius, name="pump"),
        )
    )
    assert by_head.budget["well 1"] == pytest.approx(-3, rel=1e-3)
    assert by_rate.budget["pump"] == pytest.approx(-3)
    assert by_rate.well_heads["pump"] == pytest.approx(bore, rel=1e-3)
    assert by_head.budget.imbalance < 1e-12
    far = np.hypot(*(by_head.points - 0.5).T) > 0.25
    # Far away, the error is that of moving the well to the point of its cell.
    moved_by = np.hypot(*(by_head.points[mesh.locate((0.5, 0.5))[0]] - 0.5))
    errors = np.abs(by_head.head - thiem(radius)(*by_head.points.T))
    assert errors[far].max() < 3 / (4 * np.pi) * moved_by / 0.25 + 1e-3


def test_a_square_cell_has_peacemans_equivalent_radius():
    well = fv.Well((0.5, 0.5), -3, radius=1e-3)
    flow = fv.Darcy(MESHES["grid"](), 2, wells=[well], boundary=fv.Dirichlet(thiem())).solve()
    drop = flow.head.min() - flow.well_heads["well 1"]
    assert 1e-3 * np.exp(drop * 4 * np.pi / 3) * 21 == pytest.approx(0.1985, rel=2e-3)


@pytest.mark.parametrize("shape", ["grid", "triangles"])
def test_a_well_in_a_corner_has_a_quarter_of_the_bore(shape):
    exact = thiem(1e-3, (0, 0))
    well = fv.Well((0, 0), head=float(exact(0, 0)), radius=1e-3)
    boundary = {"left": fv.NoFlow(), "bottom": fv.NoFlow(), "*": fv.Dirichlet(exact)}
    flow = fv.Darcy(MESHES[shape](), 2, wells=[well], boundary=boundary).solve()
    assert flow.budget["well 1"] == pytest.approx(-3 / 4, rel=1e-3)


@pytest.mark.parametrize("shape", ["grid", "triangles"])
def test_anisotropy_follows_peaceman(shape):
    def exact(x, y):
        return np.log(np.hypot((x - 0.5) / 2**0.5, (y - 0.5) * 2**0.5)) / (4 * np.pi)

    # Peaceman (1983): the bore acts as if its radius were times (κ^¼ + κ^-¼) / 2.
    well = fv.Well(
        (0.5, 0.5), head=np.log(1e-3 * (2**0.5 + 2**-0.5) / 2) / (4 * np.pi), radius=1e-3
    )
    flow = fv.Darcy(MESHES[shape](), np.diag([4, 1]), wells=well, boundary=fv.Dirichlet(exact))
    assert flow.solve().budget["well 1"] == pytest.approx(-1, rel=2e-3)


def test_a_well_on_a_vertex_keeps_the_symmetry():
    mesh = MESHES["grid, at a vertex"]()
    head = fv.Darcy(mesh, 1, wells=[fv.Well((0.5, 0.5), 1)], boundary=fv.Dirichlet(0)).solve().head
    square = head.reshape(20, 20)
    assert square.min() > 0
    assert square == pytest.approx(np.rot90(square))


def test_a_well_works_at_map_coordinates():
    def rate(mesh, position, radius):
        well = fv.Well(position, head=1, radius=radius)
        return fv.Darcy(mesh, 1, wells=[well], boundary=fv.Dirichlet(0)).solve().budget["well 1"]

    mesh = triangles(1 / 16)
    far = moved(mesh, 100, (5e5, 5e6))
    assert rate(far, far.points[200], 0.1) == pytest.approx(rate(mesh, mesh.points[200], 1e-3))


def test_a_head_well_sets_the_level_of_a_closed_domain():
    wells = [fv.Well((0.2, 0.2), 1), fv.Well((0.8, 0.8), pressure=7, radius=0.01)]
    flow = fv.Darcy(shaken(3), 1, wells=wells, boundary=fv.NoFlow()).solve()
    assert flow.budget["well 2"] == pytest.approx(-1)
    assert flow.head.min() > 7


def test_a_point_source_in_1d():
    flow = fv.Darcy(fv.interval(0, 1, 5), 1, wells=[fv.Well(0.3, 1)], boundary=fv.Dirichlet(0))
    assert flow.solve().budget["left"] == pytest.approx(-0.7)
