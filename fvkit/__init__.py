"""Finite volumes on unstructured 2D meshes."""

from importlib import import_module
from typing import TYPE_CHECKING

from fvkit import laws
from fvkit.conditions import (
    Dirichlet,
    Discharge,
    Inflow,
    Level,
    Neumann,
    NoFlow,
    NormalDepth,
    Outflow,
    Radiation,
    Rating,
    Robin,
    Velocity,
    Wall,
    Well,
)
from fvkit.equations import Advective, Diffusive, Equation
from fvkit.errors import FvkitError, FvkitWarning, InputError, MeshError, SolverError, StepError
from fvkit.floods import Culvert, GreenAmpt, Tracer, Weir, Wind
from fvkit.friction import Chezy, Drag, Manning
from fvkit.groundwater import Drain, Evaporation, Fixed, River
from fvkit.io import (
    Raster,
    Scattered,
    Shapes,
    TimeSeries,
    plot_mesh,
    read_mesh,
    read_points,
    read_raster,
    read_series,
    read_shapes,
)
from fvkit.laws import Corey
from fvkit.mesh import Mesh, MeshReport, interval, polygon, rectangle

if TYPE_CHECKING:
    from fvkit import analysis, exact, operators
    from fvkit.engines.characteristics import Characteristics2D
    from fvkit.engines.collapse import CollapseState, TransportCollapse
    from fvkit.engines.massau import Massau, Net, Reflection
    from fvkit.models import (
        Aquifer,
        ConservationLaw,
        Darcy,
        Diffusion,
        Flood,
        Flow,
        HyperbolicSystem,
        Pathlines,
        ShallowWater,
        System,
        Transport,
        TwoPhase,
    )
    from fvkit.stepping import (
        Budget,
        ProbeSeries,
        Results,
        State,
        animate,
        budget_table,
        read_results,
        write_budgets,
    )

__version__ = "0.1.0"

__all__ = [
    "Advective",
    "Aquifer",
    "Budget",
    "Characteristics2D",
    "Chezy",
    "CollapseState",
    "ConservationLaw",
    "Corey",
    "Culvert",
    "Darcy",
    "Diffusion",
    "Diffusive",
    "Dirichlet",
    "Discharge",
    "Drag",
    "Drain",
    "Equation",
    "Evaporation",
    "Fixed",
    "Flood",
    "Flow",
    "FvkitError",
    "FvkitWarning",
    "GreenAmpt",
    "HyperbolicSystem",
    "Inflow",
    "InputError",
    "Level",
    "Manning",
    "Massau",
    "Mesh",
    "MeshError",
    "MeshReport",
    "Net",
    "Neumann",
    "NoFlow",
    "NormalDepth",
    "Outflow",
    "Pathlines",
    "ProbeSeries",
    "Radiation",
    "Raster",
    "Rating",
    "Reflection",
    "Results",
    "River",
    "Robin",
    "Scattered",
    "ShallowWater",
    "Shapes",
    "SolverError",
    "State",
    "StepError",
    "System",
    "TimeSeries",
    "Tracer",
    "Transport",
    "TransportCollapse",
    "TwoPhase",
    "Velocity",
    "Wall",
    "Weir",
    "Well",
    "Wind",
    "analysis",
    "animate",
    "budget_table",
    "exact",
    "interval",
    "laws",
    "operators",
    "plot_mesh",
    "polygon",
    "read_mesh",
    "read_points",
    "read_raster",
    "read_results",
    "read_series",
    "read_shapes",
    "rectangle",
    "write_budgets",
]

# These bring in SciPy or are seldom needed, so each is imported when it is first named.
_LAZY_MODULES = {
    "analysis": "analysis",
    "exact": "exact",
    "operators": "operators",
    "models": "Aquifer ConservationLaw Darcy Diffusion Flood Flow HyperbolicSystem Pathlines "
    "ShallowWater System Transport TwoPhase",
    "stepping": "Budget ProbeSeries Results State animate budget_table read_results write_budgets",
    "engines.characteristics": "Characteristics2D",
    "engines.collapse": "CollapseState TransportCollapse",
    "engines.massau": "Massau Net Reflection",
}
_LAZY = {name: f"fvkit.{place}" for place, names in _LAZY_MODULES.items() for name in names.split()}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'fvkit' has no attribute {name!r}")
        module = import_module(_LAZY[name])
        return module if module.__name__ == f"fvkit.{name}" else getattr(module, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
