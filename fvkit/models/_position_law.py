"""A `ConservationLaw` whose flux depends on position, stated as a system with one unknown."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fvkit._explicit.scalar.scheme import normalise_name
from fvkit._explicit.system.checks import sample_cells
from fvkit._explicit.system.position_flux import Component, scalar_functions
from fvkit._forcing.boundary import assign, scalar_boundary
from fvkit.conditions import Dirichlet, NoFlow, Outflow
from fvkit.errors import InputError, warn
from fvkit.fields import initial_values
from fvkit.models._hyperbolic_system import HyperbolicSystem

_ALLOWED = {
    "scheme": ("godunov",),
    "limiter": (None, "barth-jespersen"),
    "stepping": ("hancock",),
    "splitting": (None,),
    "form": ("conservative",),
    "q": (None,),
    "epsilon": (None,),
    "allow_unstable": (False,),
}


def as_system(law: Any, components: Sequence[Component]) -> HyperbolicSystem:
    """Take the arguments of a `law`, whose flux has these `components` along x and y."""
    for name, allowed in _ALLOWED.items():
        if normalise_name(getattr(law, name)) not in allowed:
            raise InputError(
                f"A flux that depends on position takes only {name}={allowed[-1]!r}. If it is a "
                "product a(x) f(u), give a(x) as the velocity."
            )
    mesh, initial = law.mesh, initial_values(law.initial, law.mesh)
    conditions = assign(mesh, law.boundary, (Dirichlet, Outflow, NoFlow))
    outside = scalar_boundary(conditions, "t").outside(0.0)[conditions.where(Dirichlet)]
    low, high = mesh._comm.span(np.append(initial, outside))
    sides = {
        patch.name: Dirichlet({"u": patch.condition.value})
        if isinstance(patch.condition, Dirichlet)
        else patch.condition
        for patch in conditions.patches
    }
    system = HyperbolicSystem(
        mesh,
        initial={"u": initial},
        source=law.source if np.isscalar(law.source) else {"u": law.source},
        boundary=sides,
        order=law.order,
        cfl=law.cfl if law.cfl is not None else 0.9 if law.order == 1 else 0.7,
        local_steps=law.local_steps,
        **scalar_functions(components[0], components[1], float(low), float(high), mesh.dim),
    )
    if law.order == 2 and mesh._comm.any(_has_inflection(system, low, high)):
        warn(
            "The flux depends on position and is neither convex nor concave, so order=2 can "
            "converge to a wrong shock. order=1 does not."
        )
    return system


def _has_inflection(system: HyperbolicSystem, low: float, high: float) -> bool:
    physics, values = system._problem.physics, system._problem.values
    states = np.repeat(values[:, sample_cells(values)], 17, axis=1)
    states[0] = np.resize(np.linspace(low, high, 17), states.shape[1])
    for normal in ((1, 0), (0, 1))[: system.mesh.dim]:
        fluxes = physics.call(physics.flux, states, normal).reshape(-1, 17)
        bends, noise = np.diff(fluxes, 2), 1e-9 * np.abs(fluxes).max(axis=1)
        if ((bends.max(axis=1) > noise) & (bends.min(axis=1) < -noise)).any():
            return True
    return False
