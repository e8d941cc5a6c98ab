"""Case scripts in small. Each gets a function that distributes a mesh, or leaves it whole.

As a script under mpiexec, it runs those that are named and keeps rank 0's numbers:
scenarios.py FOLDER [NAME...]
"""

import pickle
import sys
import traceback
import warnings
from dataclasses import replace
from pathlib import Path

import flooding
import numpy as np
import resumable
from hyperbolic_systems import gas, water
from meshing import shaken, with_sides

import fvkit as fv

EXPLICIT, IMPLICIT = 1e-12, 1e-9  # relative to the largest value of each quantity
SCENARIOS = {}

SIDES = {"left": fv.Neumann(1), "right": fv.Dirichlet(0), "*": fv.NoFlow()}
GAUGES = {"middle": (0.5, 0.5), "corner": (0.97, 0.02), "west": (0.1, 0.62)}


def scenario(tolerance):
    def register(function):
        SCENARIOS[function.__name__] = function, tolerance
        return function

    return register


def wave(t):
    return 1 + 0.5 * np.sin(9 * t)


def bump(x, y):
    return np.exp(-30 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))


def triangles(n=14):
    return shaken(n, kind="triangles")


def grid(n=18, **options):
    return fv.rectangle((0, 1), (0, 1), (n, n), **options)


def graded():
    """Triangles that shrink thirty-fold towards one corner."""
    mesh = shaken(22, 0.1, kind="triangles")
    points = np.expm1(4 * np.abs(mesh.points)) / np.expm1(4)
    return with_sides(fv.Mesh(points, mesh.cell_vertices.reshape(-1, 3)))


def scattered(size, seed=1):
    return np.random.default_rng(seed).uniform(size=size)


@scenario(IMPLICIT)
def darcy_with_groups_arrays_and_wells(share):
    whole = triangles(24)
    mesh = share(whole).with_cell_group("lens", lambda x, y: (x > 0.8) & (y > 0.8))
    wells = [
        fv.Well((0.5, 0.5), -0.3, radius=0.002, name="pump"),
        fv.Well((0.25, 0.75), head=2.0, radius=0.03),
        fv.Well((1.0, 0.3), 0.1),
    ]
    conductivity = {"lens": [[2, 0.5], [0.5, 1]], "*": 10 ** (2 * scattered(whole.n_cells))}
    boundary = SIDES | {"top": fv.Robin(3, lambda x: x), "bottom": fv.Dirichlet(scattered(24))}
    return fv.Darcy(mesh, conductivity, bump, wells, boundary).solve()


@scenario(IMPLICIT)
def darcy_on_voronoi_cells_with_an_array_for_the_piece(share):
    mesh = share(triangles(16).voronoi())
    wells = [fv.Well((0.45, 0.55), -1, radius=0.001)]
    return fv.Darcy(mesh, 1 + mesh.centroids[:, 0], wells=wells, boundary=SIDES).solve()


@scenario(IMPLICIT)
def darcy_with_pathlines(share):
    mesh = share(triangles(16))
    flow = fv.Darcy(mesh, 1, 0.1, [fv.Well((0.5, 0.5), -0.6, name="pump")], SIDES).solve()
    paths = flow.pathlines(scattered((9, 2)), 0.1 + 0.2 * mesh.centroids[:, 0])
    zone = flow.capture_zone("pump", 0.2, lines=7)
    found = [*paths.travel_times, *(paths.ends == "pump"), *zone.end_points.ravel()]
    return replace(flow, well_heads=dict(enumerate(found)))  # which are compared


@scenario(IMPLICIT)
def darcy_periodic_with_no_level(share):
    mesh = share(grid(periodic=True))
    wells = [fv.Well((0.01, 0.01), 1), fv.Well((0.6, 0.5), -1)]
    return fv.Darcy(mesh, lambda x, y: 1 + 9 * bump(x, y), wells=wells).solve()


@scenario(IMPLICIT)
def darcy_on_separate_parts(share):
    quads = grid(20)
    cells = quads.cell_vertices.reshape(-1, 4)[np.abs(quads.centroids[:, 0] - 0.32) > 0.03]
    mesh = share(with_sides(fv.Mesh(quads.points, cells)))
    wells = [fv.Well((0.5, 0.1), 1), fv.Well((0.9, 0.9), -1), fv.Well((0.2, 0.5), 1)]
    return fv.Darcy(mesh, 1, 0, wells, {"left": fv.Dirichlet(1e3), "*": fv.NoFlow()}).solve()


@scenario(IMPLICIT)
def darcy_under_contrast_and_anisotropy(share):
    whole = shaken(24)
    tensors = 10 ** (-8 * scattered(whole.n_cells))[:, None, None] * np.diag([1, 1e-3])
    boundary = SIDES | {"left": fv.Dirichlet(1)}
    return fv.Darcy(share(whole), tensors, boundary=boundary).solve()


def turning(x, y):
    """A ratio of 1,000, on axes that turn, and a jump."""
    axis = np.column_stack([np.cos(x + y), np.sin(x + y)])
    return (1 + 9 * (x > 0.5))[:, None, None] * (axis[:, :, None] * axis[:, None] + np.eye(2) / 1e3)


@scenario(1e-8)  # since the flow's rounding is carried along
def transport_in_local_steps_under_strong_anisotropy(share):
    mesh = share(graded())
    wells = [fv.Well((0.3, 0.3), -0.1, radius=0.001)]
    flow = fv.Darcy(mesh, turning(*mesh.centroids.T), wells=wells, boundary=SIDES).solve()
    boundary = {"left": fv.Dirichlet(1), "*": fv.Outflow()}
    with warnings.catch_warnings():  # it is rough indeed, but must be the same on all ranks
        warnings.filterwarnings("ignore", ".*velocities are rough")
        model = fv.Transport(flow, 0.3, initial=bump, boundary=boundary, local_steps=True)
    return model.run(0.003)


@scenario(IMPLICIT)
def transport_with_no_transverse_dispersivity(share):
    flow, _ = pumped_flow(share(triangles()))
    boundary = {"left": fv.Dirichlet(1), "*": fv.Outflow()}
    return fv.Transport(flow, 0.3, (0.05, 0), initial=bump, boundary=boundary).run(0.02, 0.002)


@scenario(IMPLICIT)
def diffusion_with_hybrid_cells_and_automatic_steps(share):
    well = fv.Well((0.5, 0.5), lambda t: -wave(t), radius=0.001, name="pump")
    model = fv.Diffusion(
        share(shaken(10, kind="mixed")),
        [[1, 0.3], [0.3, 1]],
        decay=1,
        wells=[well],
        boundary={"left": fv.Dirichlet(wave), "*": fv.NoFlow()},
        theta=0.5,
        tolerance=1e-2,
    )
    return model.run(0.1, probes=GAUGES | {"pump": "pump"})


@scenario(EXPLICIT)
def diffusion_in_explicit_steps(share):
    boundary = {"top": fv.Dirichlet(1), "*": fv.NoFlow()}
    return fv.Diffusion(share(grid()), 0.1, initial=bump, boundary=boundary, theta=0).run(0.1)


@scenario(IMPLICIT)  # since the faces of hybrid cells are solved for
def diffusion_in_explicit_steps_with_a_few_hybrid_cells(share):
    mesh = share(grid(12)).with_cell_group("lens", lambda x, y: x + y < 0.3)
    diffusivity = {"lens": [[0.2, 0.1], [0.1, 0.2]], "*": 0.1}
    return fv.Diffusion(mesh, diffusivity, initial=bump, boundary=fv.Dirichlet(1), theta=0).run(0.1)


@scenario(1e-8)  # the tolerance of Newton's method is 1e-10
def diffusion_nonlinear_and_steady(share):
    boundary = {"left": fv.Dirichlet(2), "right": fv.Dirichlet(1), "*": fv.NoFlow()}
    wells = [fv.Well((0.5, 0.5), -0.2, radius=0.005)]
    model = fv.Diffusion(
        share(grid()), lambda u: u, source=lambda u: 1 - u**2, wells=wells, boundary=boundary
    )
    return model.solve()


@scenario(1e-8)
def diffusion_nonlinear_in_time(share):
    model = fv.Diffusion(
        share(grid(12)), lambda u: u, lambda u: 1 + u, initial=bump, boundary=fv.NoFlow()
    )
    return model.run(0.02, 0.005)


@scenario(IMPLICIT)
def diffusion_with_strong_advection(share):
    boundary = {"left": fv.Dirichlet(lambda y: y > 0.5), "*": fv.Outflow()}
    return fv.Diffusion(share(triangles()), 1e-3, velocity=(1, 0.2), boundary=boundary).solve()


def pumped_flow(mesh):
    wells = [fv.Well((0.6, 0.5), -0.3), fv.Well((0.5, 0.25), 0.1, concentration=wave)]
    return fv.Darcy(mesh, lambda y: 1 + y, lambda x: x > 0.7, wells, SIDES).solve(), wells


@scenario(EXPLICIT)
def transport_with_wells_recharge_and_decay(share):
    flow, wells = pumped_flow(share(triangles()))
    boundary = {"left": fv.Dirichlet(wave), "*": fv.Outflow()}
    model = fv.Transport(flow, 0.3, boundary=boundary, decay=0.5, recharge=0.2)
    return model.run(0.1, every=0.05, probes=GAUGES | {"pump": wells[0]})


@scenario(EXPLICIT)
def transport_in_local_steps(share):
    flow = fv.Darcy(share(graded()), 1, boundary=SIDES).solve()
    boundary = {"left": fv.Dirichlet(1), "*": fv.Outflow()}
    return fv.Transport(flow, 0.3, initial=bump, boundary=boundary, local_steps=True).run(0.03)


@scenario(IMPLICIT)
def transport_with_dispersion(share):
    boundary = {"left": fv.Dirichlet(1), "*": fv.Outflow()}
    flow = pumped_flow(share(grid(12)))[0]
    return fv.Transport(flow, 0.3, (0.1, 0.02), boundary=boundary, tolerance=1e-2).run(0.02)


@scenario(IMPLICIT)
def transport_in_implicit_steps(share):
    boundary = {"left": fv.Dirichlet(1), "*": fv.Outflow()}
    flow = pumped_flow(share(triangles()))[0]
    return fv.Transport(flow, 0.3, (0.01, 0.01), boundary=boundary, implicit=True).run(0.2, 0.05)


@scenario(IMPLICIT)
def two_phases_between_wells(share):
    wells = [fv.Well((0.1, 0.1), 1, radius=0.002), fv.Well((0.9, 0.9), pressure=1, radius=0.002)]
    model = fv.TwoPhase(share(shaken(12)), 1, 0.2, (1, 3), wells, fv.NoFlow())
    return model.run(0.02, probes={"producer": wells[1], "middle": (0.5, 0.5)})


@scenario(IMPLICIT)
def two_phases_under_gravity(share):
    options = {"initial": lambda x, y: y > 0.3 + 0.4 * x, "density": (2, 1), "gravity": (0, -9)}
    return fv.TwoPhase(share(grid(12)), 1, 0.2, (1, 3), boundary=fv.NoFlow(), **options).run(0.02)


@scenario(EXPLICIT)
def burgers_on_a_torus(share):
    mesh = share(grid(periodic=True))
    return fv.ConservationLaw(mesh, fv.laws.burgers(), (1, 0.5), bump, order=2).run(0.8)


@scenario(EXPLICIT)
def burgers_with_all_data_varying(share):
    model = fv.ConservationLaw(
        share(shaken(14, kind="mixed")),
        fv.laws.burgers(),
        lambda x, t: (1 - x * t, 0.3),
        bump,
        {"left": fv.Dirichlet(wave), "top": fv.Neumann(0.1), "*": fv.Outflow()},
        order=2,
        source=lambda u, x: x - u,
    )
    return model.run(0.3, every=0.1, probes=GAUGES)


@scenario(EXPLICIT)
def burgers_in_local_steps_with_a_varying_inlet(share):
    boundary, options = {"left": fv.Dirichlet(wave), "*": fv.Outflow()}, {"local_steps": True}
    law = share(graded()), fv.laws.burgers(), (1, 0.5), bump, boundary
    return fv.ConservationLaw(*law, order=2, **options).run(0.3)


@scenario(EXPLICIT)
def a_pair_of_fluxes(share):
    initial, pair = lambda x, y: 1 + 9 * (bump(x, y) > 0.3), (np.sin, np.cos)
    return fv.ConservationLaw(share(triangles()), pair, None, initial, fv.Outflow(), order=2).run(
        0.2
    )


@scenario(EXPLICIT)
def rotation_by_splitting(share):
    options = {"splitting": "strang", "form": "advective", "order": 2, "limiter": "superbee"}
    model = fv.ConservationLaw(
        share(grid()),
        fv.laws.linear(),
        lambda x, y: (0.5 - y, x - 0.5),
        bump,
        fv.Outflow(),
        **options,
    )
    return model.run(0.5)


@scenario(EXPLICIT)
def a_ring_in_one_dimension(share):
    mesh, initial = share(fv.interval(0, 1, 60, periodic=True)), lambda x: np.sin(2 * np.pi * x)
    model = fv.ConservationLaw(mesh, fv.laws.linear(), initial=initial, scheme="beam-warming")
    return model.run(0.7, probes={"seam": 0.0})


@scenario(EXPLICIT)
def fewer_cells_than_a_halo(share):
    mesh, boundary = share(fv.interval(0, 1, 5)), fv.Dirichlet(1)
    return fv.ConservationLaw(mesh, fv.laws.burgers(), boundary=boundary, initial=0).run(1)


@scenario(EXPLICIT)
def a_river_in_flood(share):
    model = fv.ShallowWater(
        share(triangles(18)),
        lambda x, y: 0.3 * bump(x, y) + 0.2 * y,
        surface=0.15,
        friction=fv.Manning(0.03),
        coriolis=0.1,
        rain=lambda x: 0.01 * (x > 0.6),
        inflows=[fv.Well((0.5, 0.5), 0.002, name="spring")],
        boundary={
            "left": fv.Discharge(lambda t: 0.02 * wave(t)),
            "right": fv.Radiation(),
            "bottom": fv.Level(0.16),
            "*": fv.Wall(),
        },
    )
    return model.run(0.4, every=0.2, probes=GAUGES | {"spring": "spring"})


@scenario(EXPLICIT)
def a_dam_break_onto_dry_land(share):
    mesh = share(shaken(24, kind="mixed"))
    return fv.ShallowWater(mesh, depth=lambda x, y: x + y < 0.4, boundary=fv.Wall()).run(0.15)


@scenario(EXPLICIT)
def waves_on_a_torus(share):
    return fv.ShallowWater(share(grid(periodic=True)), surface=lambda x, y: 1 + bump(x, y)).run(0.3)


@scenario(EXPLICIT)
def waves_in_local_steps(share):
    surface, boundary = lambda x, y: 1 + 0.2 * bump(x, y), fv.Wall()
    model = fv.ShallowWater(share(graded()), surface=surface, boundary=boundary, local_steps=True)
    return model.run(0.1)


@scenario(EXPLICIT)
def a_flood_onto_dry_land_in_local_steps(share):
    model = fv.ShallowWater(
        share(graded()),
        depth=lambda x: 0.2 * (x < 0.02),
        friction=fv.Manning(0.02),
        boundary={"left": fv.Discharge(0.1), "*": fv.Wall()},
        local_steps=True,
    )
    return model.run(0.15)


@scenario(EXPLICIT)
def system_of_a_user_with_a_source_and_data_in_time(share):
    sides = {"left": fv.Dirichlet({"h": wave}), "right": fv.Outflow(), "*": fv.Wall()}
    source = {"qx": lambda qx, h, drag: -drag * qx / h, "h": lambda x, t: x * wave(t)}
    options = {"source": source, "coefficients": {"drag": bump}, "boundary": sides}
    model = water(share(triangles()), lambda x, y: 1 + bump(x, y), speeds=None, **options)
    return model.run(0.1, every=0.05, probes=GAUGES)


@scenario(EXPLICIT)
def system_of_sound_in_layers_in_local_steps(share):
    law = fv.laws.acoustics(lambda x, y: 1 + x + 3 * (y > 0.3), 2)
    initial = {"p": bump, "u": 0, "v": 0}
    mesh = share(graded())
    return fv.HyperbolicSystem(mesh, law, initial, boundary=fv.Wall(), local_steps=True).run(0.2)


@scenario(EXPLICIT)
def system_of_gas_whose_steps_are_taken_again(share):
    whole = grid(12, periodic=True)
    rho, u, v, p = (scattered(whole.n_cells, seed) for seed in range(4))
    return gas(share(whole), 1e-4**rho, 20 * u - 10, 20 * v - 10, 1e-5**p).run(0.02)


@scenario(EXPLICIT)
def flood_with_structures_and_tracers(share):
    return flooding.valley(share(flooding.MESH), local_steps=False).run(**flooding.RUN)


@scenario(EXPLICIT)
def flood_with_structures_and_local_steps(share):
    mesh = share(flooding.MESH).with_face_group("road", lambda x: abs(x - 100 * 0.6 * 0.66) < 1e-6)
    model = flooding.valley(mesh, local_steps=True)
    model = replace(model, structures={**model.structures, "road": fv.Weir("road", -0.3)})
    return model.run(**flooding.RUN)


@scenario(IMPLICIT)
def sections_of_advection_and_dispersion(share):
    flow = fv.Darcy(share(triangles(10)), lambda y: 1 + y, boundary=SIDES).solve()
    inlet = {"left": fv.Dirichlet(1), "*": fv.Outflow()}
    sections = {"bent": [(0.3, 0), (0.6, 0.5), (0.2, 1)], "outlet": "right"}
    return fv.Transport(flow, 0.3, (0.1, 0.02), boundary=inlet).run(0.3, sections=sections)


@scenario(EXPLICIT)
def system_from_a_flux_that_depends_on_position(share):
    pair = (lambda u, x: u * (1 - u) * (1.0 if x < 0.5 else 0.5), lambda u, y: y * u / 4)
    sides = {"left": fv.Dirichlet(0.4), "*": fv.Outflow()}
    return fv.ConservationLaw(share(grid()), pair, initial=bump, boundary=sides).run(0.3)


@scenario(1e-7)
def coupled_equations_in_automatic_steps(share):
    return resumable.coupled(share(triangles(8))).run(0.1, probes=GAUGES)


@scenario(1e-7)
def coupled_equations_of_two_phases(share):
    closed, initial = fv.NoFlow(), lambda x, y: 0.5 * np.cos(6 * x) * np.cos(3 * y)
    c = fv.Equation(fv.Diffusive(1, "mu"), initial=initial, boundary=closed)
    mu = fv.Equation(fv.Diffusive(0.01, "c"), lambda c, mu: mu - c**3 + c, 0, boundary=closed)
    return fv.System(share(grid(12)), {"c": c, "mu": mu}).run(0.02, 0.01)


@scenario(1e-7)
def aquifer_that_wets_and_dries(share):
    return resumable.aquifer(share(grid(12))).run(0.1, 0.05, probes=GAUGES)


@scenario(1e-7)
def aquifer_in_a_steady_state_that_carries_a_solute(share):
    model = resumable.aquifer(share(triangles(8)))
    river = replace(model.exchanges["river"], stage=1.2, concentration=1)
    exchanges = {**model.exchanges, "river": river, "sea": fv.Fixed("left", 1)}
    flow = replace(model, exchanges=exchanges, recharge=0.2, initial=None).solve()
    held = {"spill": fv.Fixed("top", 2)}
    return fv.Transport(flow, 0.3, boundary=fv.NoFlow(), implicit=True, exchanges=held).run(
        0.2, 0.1
    )


@scenario(1e-6)
def plume_in_an_aquifer_that_wets_and_dries(share):
    model = resumable.plume(share(triangles(8)))
    return model.run(0.2, 0.1, probes=GAUGES, sections={"across": [(0.3, 0), (0.6, 1)]})


def numbers_of(state):
    """All that a user could read from a state. Ranks other than 0 get None."""
    points = 0.4 + 0.6 * scattered((7, state.mesh.dim), seed=2)
    samples = {f"sample {name}": state.sample(name, points) for name in state.fields}
    if (whole := state.gather()) is None:
        return None
    budget = whole.budget
    numbers = {**whole.fields, **samples, "points": whole.points, "steps": whole.steps}
    numbers["budget"] = [*budget.values(), *budget._groups.values(), budget.storage, 1]
    if len(budget._unknowns) > 1:
        parts = whole.budgets.values()
        numbers["budget"] = [1, *(x for part in parts for x in (*part.values(), part.storage))]
    for name, part in budget._carried.items():
        numbers[f"budget {name}"] = [*part.values(), part.storage, part.imbalance]
    numbers["gains"] = [1, *budget.inflow.values()]
    numbers["imbalance"] = 1 + budget.imbalance
    for probe, series in whole.probes.items():
        numbers |= {f"{probe} {name}": values for name, values in series.items()}
    numbers |= {name: getattr(whole, name, []) for name in ("flux", "hybrid_cells")}
    numbers["shares"] = [1, *(getattr(whole, name, 0) for name in ("water_cut", "recovery"))]
    return numbers | {"bores": [*getattr(whole, "well_heads", {}).values()]}


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), grid(4).distribute().rank
    for name in sys.argv[2:] or SCENARIOS:
        try:
            outcome = numbers_of(SCENARIOS[name][0](fv.Mesh.distribute))
        except Exception:
            outcome = traceback.format_exc()
        if rank == 0:
            (folder / name).write_bytes(pickle.dumps(outcome))
