"""The physical models."""

from fvkit._coupled.impes import Flood
from fvkit._results.flow import Flow
from fvkit._results.pathlines import Pathlines
from fvkit.models._aquifer import Aquifer
from fvkit.models._conservation_law import ConservationLaw
from fvkit.models._darcy import Darcy
from fvkit.models._diffusion import Diffusion
from fvkit.models._hyperbolic_system import HyperbolicSystem
from fvkit.models._shallow_water import ShallowWater
from fvkit.models._system import System
from fvkit.models._transport import Transport
from fvkit.models._two_phase import TwoPhase

__all__ = [
    "Aquifer",
    "ConservationLaw",
    "Darcy",
    "Diffusion",
    "Flood",
    "Flow",
    "HyperbolicSystem",
    "Pathlines",
    "ShallowWater",
    "System",
    "Transport",
    "TwoPhase",
]
