"""Long waves: the Saint-Venant equations, with wetting and drying."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, call, choice, number, positions, variables_of
from fvkit._explicit.shallow import riemann as fluxes
from fvkit._explicit.shallow.conditions import bind_vector, split_off_walls, wave_boundary
from fvkit._explicit.shallow.culverts import bind_culverts
from fvkit._explicit.shallow.outlets import outlet_slopes
from fvkit._explicit.shallow.problem import BoundWind, ShallowProblem
from fvkit._explicit.shallow.records import Method
from fvkit._explicit.shallow.solver import StaticData
from fvkit._explicit.shallow.stepper import ShallowStepper
from fvkit._explicit.shallow.tracers import bind_tracers
from fvkit._explicit.shallow.weirs import bind_weirs
from fvkit._forcing.boundary import Conditions, scalar_boundary
from fvkit._forcing.exchanges import Exchange, Exchanges
from fvkit._forcing.wells import Completion, named_wells
from fvkit._mpi import collective
from fvkit._nodata import LARGEST_ELEVATION
from fvkit.conditions import Radiation, Well
from fvkit.errors import InputError, warn
from fvkit.fields import Coefficient, Field, Rules, bind, cell_values, cells_of, initial_values
from fvkit.floods import Culvert, GreenAmpt, Tracer, Weir, Wind
from fvkit.friction import Friction, drag_of
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule, Stepper

_SCHEMES = {
    "hllc": fluxes.HLLC,
    "hll": fluxes.HLL,
    "rusanov": fluxes.RUSANOV,
    "godunov": fluxes.GODUNOV,
}
_DRY = 1e-10  # of the range of heights: well above the rounding of the surface


@dataclass(frozen=True, eq=False)
class ShallowWater(Transient):
    """The Saint-Venant equations for a depth h and a velocity u, over a bed that may fall dry::

        h_t + div(h u) = rain + inflows - infiltration
        (h u)_t + div(h u ⊗ u) + g h grad(bed + h) = coriolis h (v, -u) - C |u| u + wind stress

    A state has the fields `depth`, `surface`, `velocity` and `bed`, one for each tracer, and the
    maps `max_depth`, `max_surface`, `max_speed`, `max_hazard` (depth times speed) and
    `arrival_time`, which is infinite where the water has not arrived. Its `limiting_cell` sets its
    `stable_step`.

    Parameters
    ----------
    mesh : Mesh
    bed : coefficient
        Its elevation, positive **upwards**: a sea bed is negative.
    surface, depth : coefficient
        One or the other, at t = 0. Land above the `surface` is dry.
    velocity : coefficient
        A vector, at t = 0.
    friction : Manning, Chezy or Drag, optional
        It gives C.
    coriolis : coefficient
        ``2 Ω sin(latitude)``. Where it is positive, currents turn to the right. It needs 2D.
    boundary : dict
        From face groups to `Wall`, `Level`, `Discharge`, `Velocity`, `Radiation`, `Outflow`,
        `NormalDepth` or `Rating`. `NoFlow` is a wall too. A group inside the mesh can take a wall.
    order : {2, 1}
    scheme : {"hllc", "hll", "rusanov", "godunov"}
        The numerical flux. "godunov" solves each Riemann problem exactly.
    rain : coefficient
        The depth **added** in unit time, which may depend on t. Where it is negative it takes no
        more than there is.
    inflows : list of Well
        Volumes in unit time that are poured in at points, or pumped out where negative.
    structures : dict, optional
        From a name to a `Weir` or a `Culvert`, whose "discharge" is then among the `probes`.
    tracers : dict, optional
        From a name to an initial concentration, or to a `Tracer`. Each has one of the `budgets`.
    wind : coefficient or Wind, optional
        The air's velocity in m/s, 10 m above the water. It may vary in time.
    infiltration : coefficient or GreenAmpt, optional
        The depth that the ground can take in unit time. The field `infiltrated` sums it.
    g : float
    cfl : float
        The share of the stability limit that the automatic step takes.
    arrival_rise : float
        The water has arrived in a cell once it is deeper than at t = 0 by this much.
    local_steps : bool, optional
        Whether large cells take longer steps than small ones, when a run is given no `dt`. By
        default they do where it pays.
    """  # noqa: D400

    mesh: Mesh
    bed: Coefficient = 0.0
    _: KW_ONLY
    surface: Coefficient | None = None
    depth: Coefficient | None = None
    velocity: Coefficient = 0.0
    friction: Friction = None
    coriolis: Coefficient = 0.0
    boundary: Conditions = None
    order: int = 2
    scheme: str = "hllc"
    rain: Coefficient = 0.0
    inflows: Iterable[Well] | Well = ()
    g: float = 9.81
    cfl: float = 0.9
    arrival_rise: float = 0.01
    local_steps: bool | None = None
    structures: Mapping[str, Weir | Culvert] | None = None
    tracers: Mapping[str, Coefficient | Tracer] | None = None
    wind: Coefficient | Wind | None = None
    infiltration: Coefficient | GreenAmpt | None = None
    _problem: ShallowProblem = field(init=False, repr=False)

    _initial_fields = (("depth", "depth"), ("surface", None), ("velocity", "velocity"))

    @collective
    def __post_init__(self) -> None:
        mesh, g = check_mesh(self.mesh, in_pieces=True), number(self.g, "g", above=0)
        choice(str(self.scheme).lower(), "scheme", _SCHEMES)
        choice(self.order, "order", (1, 2))
        choice(self.local_steps, "local_steps", (None, True, False))
        if (cfl := number(self.cfl, "cfl", above=0)) > 1:
            raise InputError(f"cfl is a share of the stability limit, so at most 1, not {cfl:g}.")
        rise = number(self.arrival_rise, "arrival_rise", above=0)
        bed = cell_values(self.bed, mesh, "bed", mean=True, largest=LARGEST_ELEVATION)
        depth = self._initial_depth(bed)
        vectors = Rules("vector", mean=True, variables="t")
        velocity = bind_vector(self.velocity, cells_of(mesh), "velocity", vectors)(0.0)
        if not velocity.any():
            velocity = np.broadcast_to(0.0, velocity.shape)
        roughness, exponent = drag_of(
            self.friction,
            g,
            lambda value, name, sign: _compact(value, mesh, name, Rules(sign=sign))(),
        )
        coriolis = _compact(self.coriolis, mesh, "coriolis", Rules())()
        if mesh.dim == 1 and coriolis.any():
            raise InputError(
                "coriolis turns the water out of a 1D channel. Use a strip of one row of cells, "
                "fv.rectangle(..., periodic=(False, True))."
            )
        rain = _compact(self.rain, mesh, "rain", Rules(mean=True, variables="t"))
        inflows = _inflows(self.inflows, mesh)
        wells = tuple(block.well.well for block in inflows if block.well)
        object.__setattr__(self, "inflows", wells)
        cells, comm = mesh._cell_map, mesh._comm
        (low, high), deepest = cells.span(bed), cells.max(depth)
        size = (cells.sum(mesh.volumes) / mesh._total_cells) ** (1 / mesh.dim)
        method = Method(
            g=g,
            dry=_DRY * float(max(high - low, deepest) or size),
            flux=_SCHEMES[str(self.scheme).lower()],
            second_order=bool(self.order == 2),
            manning=exponent > 1,
            momentum_sources=comm.any(roughness.any() or coriolis.any()),
            rotating=comm.any(coriolis.any()),
            raining=comm.any(rain.variables or rain().any()),
            infiltrating=self.infiltration is not None,
            windy=self.wind is not None,
        )
        surface = np.where(depth > 0, bed + depth, -np.inf)
        conditions, thin = split_off_walls(mesh, self.boundary)
        boundary = wave_boundary(mesh, conditions, surface)
        weirs, walls = bind_weirs(mesh, _of_kind(self.structures, Weir), thin)
        pipes = _of_kind(self.structures, Culvert)
        culverts = bind_culverts(mesh, bed, pipes) if pipes else None
        crests = np.concatenate([walls[:0], *(weir.line.faces for weir in weirs)])
        radiating = boundary.conditions.where(Radiation).any()
        fed = method.raining or inflows or boundary.data or radiating
        if self.surface is not None and not deepest and not fed:
            warn(
                "The surface is nowhere above the bed, so there is no water. "
                "The bed is an elevation: negate depths that are measured downwards."
            )
        exchanges = Exchanges(scalar_boundary(boundary.conditions, ""), inflows)
        driven = mesh.face_cells[mesh.boundary_faces[boundary.driven], 0]
        driven = np.concatenate([driven, exchanges.cells, mesh.face_cells[crests].ravel()])
        static = StaticData(
            mesh=mesh,
            bed=bed,
            roughness=roughness,
            coriolis=coriolis,
            kinds=boundary.kinds,
            slopes=outlet_slopes(boundary.conditions, bed, roughness),
            weirs=crests,
            walls=walls,
            discharges=boundary.discharges,
            source_cells=exchanges.cells,
            driven=np.append(driven, culverts.cells) if culverts else driven,
        )
        problem = ShallowProblem(
            static=static,
            method=method,
            cfl=cfl,
            depth=depth,
            velocity=velocity,
            boundary=boundary,
            rain=rain,
            wind=None if self.wind is None else _wind(self.wind, mesh),
            soil={} if self.infiltration is None else _soil(self.infiltration, mesh),
            exchanges=exchanges,
            weirs=weirs,
            culverts=culverts,
            tracers=bind_tracers(self.tracers, exchanges),
            arrival_rise=rise,
            local_steps=self.local_steps,
        )
        object.__setattr__(self, "_problem", problem)

    def _initial_depth(self, bed: Floats) -> Floats:
        if self.surface is not None and self.depth is None:
            return np.maximum(initial_values(self.surface, self.mesh, "surface") - bed, 0.0)
        if self.depth is not None and self.surface is None:
            rules = Rules(sign="non-negative", mean=True, variables="t")
            return bind(self.depth, cells_of(self.mesh), "depth", rules)(0.0)
        raise InputError(
            "ShallowWater needs either the initial surface or the initial depth, and not both. "
            "For dry land, pass depth=0."
        )

    def _stepper(self, schedule: Schedule) -> Stepper:
        return ShallowStepper(self._problem, schedule)


def _compact(value: Coefficient, mesh: Mesh, name: str, rules: Rules) -> Field:
    """Bind a field to the cells, or to just one of them if it is the same everywhere."""
    sites, sample = cells_of(mesh), value
    if callable(value) and "t" in rules.variables:
        variables = list(variables_of(value, mesh.dim, name, timed=True).values())
        if variables == ["t"]:  # it may still return a value for each cell
            sample = call(value, variables, sites.points, name, t=0.0)
    sites = sites.subset(np.arange(1)) if isinstance(sample, Real) else sites
    return bind(value, sites, name, rules)


def _wind(given: Any, mesh: Mesh) -> BoundWind:
    wind = given if isinstance(given, Wind) else Wind(given)
    sites, value = cells_of(mesh), wind.velocity
    if callable(value):
        uniform = set(variables_of(value, mesh.dim, "wind", timed=True).values()) <= {"t"}
        uniform = uniform and np.size(call(value, ["t"], sites.points, "wind", t=0.0)) <= mesh.dim
    else:
        uniform = not isinstance(value, str | Mapping) and np.size(value) <= mesh.dim
    sites = sites.subset(np.arange(1)) if uniform else sites
    return BoundWind(wind, bind_vector(value, sites, "wind", Rules("vector", variables="t")))


def _soil(given: Any, mesh: Mesh) -> dict[str, Floats]:
    if not isinstance(given, GreenAmpt):
        return {"conductivity": cell_values(given, mesh, "infiltration", sign="non-negative")}
    conductivity, suction, deficit = (
        cell_values(value, mesh, f"infiltration.{key}", sign="non-negative")
        for key, value in vars(given).items()
    )
    if (most := mesh._cell_map.max(deficit)) > 1:
        raise InputError(
            f"infiltration.deficit is a share of the soil, so at most 1, not {most:g}."
        )
    return {"conductivity": conductivity, "suction": suction * deficit}


def _of_kind(structures: Any, kind: type) -> dict[str, Any]:
    structures = {} if structures is None else structures
    if not isinstance(structures, Mapping):
        raise InputError(f"structures must be a dict from names to them, not {brief(structures)}.")
    for name, structure in structures.items():
        if not isinstance(structure, Weir | Culvert):
            raise InputError(
                f"structures[{name!r}] must be a fv.Weir or a fv.Culvert, not {brief(structure)}."
            )
    return {name: one for name, one in structures.items() if isinstance(one, kind)}


def _inflows(wells: Iterable[Well] | Well, mesh: Mesh) -> tuple[Exchange, ...]:
    completions = []
    for name, well in named_wells(wells, mesh).items():
        if well.rate is None:
            raise InputError(f"inflows: {name!r} has a head, but here it needs a rate.")
        if name == "rain":
            raise InputError("inflows: the name 'rain' is already taken in the budget.")
        cells = np.sort(mesh._tree.touching(positions(well.position, mesh.dim, name))[1])
        index_map = mesh._cell_map.subset(cells)
        shares = mesh.volumes[cells] / index_map.sum(mesh.volumes[cells])
        completions.append(Completion(well, name, cells, shares, None, index_map))
    return tuple(well.exchange() for well in completions)
