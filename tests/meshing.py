"""Meshes that several test modules use."""

from functools import cache

import numpy as np

import fvkit as fv


def with_sides(mesh):
    """Name the sides of a mesh of the unit square."""
    for name, where in {
        "left": lambda x: x < 1e-9,
        "right": lambda x: x > 1 - 1e-9,
        "bottom": lambda y: y < 1e-9,
        "top": lambda y: y > 1 - 1e-9,
    }.items():
        mesh = mesh.with_face_group(name, where)
    return mesh


@cache
def triangles(size, split=False):
    """Gmsh triangles on the unit square. With `split`, faces follow the line x = 1/2."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        for start, width in [(0, 0.5), (0.5, 0.5)] if split else [(0, 1)]:
            gmsh.model.occ.addRectangle(start, 0, 0, width, 1)
        gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(2)[1]
    finally:
        gmsh.finalize()
    points = coordinates.reshape(-1, 3)[np.argsort(tags), :2]
    return with_sides(fv.Mesh(points, np.searchsorted(np.sort(tags), corners).reshape(-1, 3)))


def shaken(n, amount=0.2, seed=0, kind="quads"):
    """An n by n grid of the unit square with moved inner nodes: "quads", "triangles" or "mixed"."""
    grid = fv.rectangle((0, 1), (0, 1), (n, n))
    points = grid.points.copy()
    inner = ((points > 1e-9) & (points < 1 - 1e-9)).all(axis=1)
    points[inner] += np.random.default_rng(seed).uniform(-amount, amount, (inner.sum(), 2)) / n
    quads = grid.cell_vertices.reshape(-1, 4)
    cut = {"quads": 0, "mixed": len(quads) // 2, "triangles": len(quads)}[kind]
    cells = [*quads[:cut, :3], *quads[:cut][:, [0, 2, 3]], *quads[cut:]]
    return with_sides(fv.Mesh(points, cells))


def moved(mesh, scale=1.0, offset=(0.0, 0.0), angle=0.0):
    """The same cells and groups, turned, scaled and shifted."""
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    cells = np.split(mesh.cell_vertices, mesh.cell_offsets[1:-1])
    return fv.Mesh(mesh.points @ turn * scale + offset, cells, mesh.cell_groups, mesh.face_groups)


def l2(mesh, error):
    return np.sqrt(np.average(error**2, weights=mesh.volumes))


def l1(mesh, error):
    return np.average(np.abs(error), weights=mesh.volumes)


def order(meshes, errors):
    """The slope of the error against the mean cell size."""
    sizes = [mesh.volumes.mean() ** (1 / mesh.dim) for mesh in meshes]
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def jittered_triangles(n, seed):
    return shaken(n, 0.25, seed, "triangles")


def kershaw(n):
    """Kershaw's quadrilaterals (1981), whose rows zigzag. `n` is a multiple of 4."""
    grid = fv.rectangle((0, 1), (0, 1), (n, n))
    x, y = grid.points.T
    middle = np.interp(x, [0, 0.25, 0.5, 0.75, 1], [0.25, 0.25, 0.75, 0.25, 0.25])
    y = np.where(y < 0.5, 2 * y * middle, 1 - 2 * (1 - y) * (1 - middle))
    return with_sides(fv.Mesh(np.column_stack([x, y]), grid.cell_vertices.reshape(-1, 4)))
