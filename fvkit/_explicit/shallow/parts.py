"""The optional parts of a run, and what each adds to its fields, budget and checkpoints."""

import numpy as np

from fvkit._arguments import Floats
from fvkit._explicit.shallow.culverts import Culverts
from fvkit._explicit.shallow.outlets import RatedOutlet
from fvkit._explicit.shallow.problem import ShallowProblem
from fvkit._explicit.shallow.solver import ShallowSolver
from fvkit._explicit.shallow.tracers import Tracers
from fvkit._explicit.shallow.weirs import Weirs
from fvkit._intervals import When
from fvkit._results.state import State
from fvkit.conditions import Outflow, Rating
from fvkit.stepping._stepper import StateDict

_OUTLET = ("invariant", "outflow")


class Parts:
    """Outlets, structures, tracers and the soil."""

    def __init__(self, problem: ShallowProblem, solver: ShallowSolver) -> None:
        self._solver, conditions = solver, problem.boundary.conditions
        self._has_outlets = solver.mesh._comm.any(conditions.where(Outflow, Rating).any())
        self.index_maps = {"outlets": conditions.index_map, "soil": solver.mesh._cell_map}
        self.tracers = self._weirs = self._culverts = None
        solver.before_measuring += [RatedOutlet(p, solver).impose for p in problem.boundary.ratings]
        if problem.tracers:
            self.tracers = Tracers(problem.tracers, problem.exchanges, solver)
            self.index_maps |= self.tracers.index_maps
        if problem.weirs:
            self._weirs = Weirs(problem.weirs, solver)
            self.index_maps["weirs"] = self._weirs.index_map
            solver.before_measuring.append(self._weirs.impose)
        if problem.culverts:
            self._culverts = Culverts(problem.culverts, solver, self.tracers)
        in_order = self.tracers, self._weirs, self._culverts
        solver.after_substep += [part.after_substep for part in in_order if part]
        for name, values in problem.soil.items():
            self._set_soil(name, values)
        self._infiltrated_before: Floats = np.zeros(solver.mesh.n_cells * bool(problem.soil))

    def load(self, t: When) -> None:
        """Take the crests, and the concentrations that enter, at time `t`."""
        if self._weirs:
            self._weirs.load(t)
        if self.tracers:
            self.tracers.load(t)

    def passed(self) -> dict[str, float]:
        """The volume through each structure since the last call."""
        over = self._weirs.passed() if self._weirs else {}
        return over | (self._culverts.passed() if self._culverts else {})

    def soil_fields(self) -> dict[str, Floats]:
        return {"infiltrated": self._soil("infiltrated")} if self._infiltrating else {}

    def soil_budget(self) -> dict[str, Floats]:
        if not self._infiltrating:
            return {}
        mesh, lost = self._solver.mesh, self._infiltrated_before - self._soil("infiltrated")
        return {"infiltration": mesh._cell_map.without_ghosts(mesh.volumes * lost)}

    def inherit(self, state: State) -> None:
        if self.tracers:
            self.tracers.start(state.fields)
        if self._infiltrating and "infiltrated" in state.fields:
            self._infiltrated_before = state.infiltrated.copy()
            self._set_soil("infiltrated", state.infiltrated)

    def state_dict(self) -> StateDict:
        solver = self._solver
        saved = self.tracers.state_dict() if self.tracers else {}
        if self._has_outlets:
            faces = solver.boundary[solver.records_of(slice(None))]
            saved["outlets"] = np.column_stack([faces[name] for name in _OUTLET])
        if self._weirs:
            saved["weirs"] = self._weirs.flows
        if self._infiltrating:
            sums = self._soil("infiltrated"), self._soil("lost")
            saved["soil"] = np.column_stack([*sums, self._infiltrated_before])
        return saved

    def restore(self, saved: StateDict) -> None:
        solver = self._solver
        if self.tracers:
            self.tracers.restore(saved)
        if "outlets" in saved:
            for name, values in zip(_OUTLET, saved["outlets"].T, strict=True):
                solver.boundary[name][solver.records_of(slice(None))] = values
        if self._weirs:
            self._weirs.flows = saved["weirs"].copy()
        if self._infiltrating:
            infiltrated, lost, self._infiltrated_before = saved["soil"].T
            self._set_soil("infiltrated", infiltrated)
            self._set_soil("lost", lost)

    @property
    def _infiltrating(self) -> bool:
        return self._solver.method.infiltrating

    def _soil(self, name: str) -> Floats:
        values = self._solver.arrays.soil[name].take(self._solver.layout.places)
        return self._solver.mesh._cell_map.update_ghosts(values)

    def _set_soil(self, name: str, values: Floats) -> None:
        self._solver.arrays.soil[name] = self._solver.layout.blocked(values)
