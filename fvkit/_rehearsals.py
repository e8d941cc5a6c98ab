"""Short runs of each model with its usual options, which leave its kernels in the disk cache."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import fvkit as fv
from fvkit._jit.compiler import limit_threads


def starter_files() -> Path:
    """A wheel carries the demo's files inside the package, and a checkout has them beside it."""
    package = Path(__file__).parent
    return package / "_starter" if (package / "_starter").is_dir() else package.parent


@cache
def _meshes() -> list[fv.Mesh]:
    """A line, a file of triangles, and a grid that is large enough for threads and multigrid."""
    triangles = fv.read_mesh(starter_files() / "meshes/aquifer.msh")
    triangles.check()
    return [fv.interval(0, 1000, 20), triangles, fv.rectangle((0, 1000), (0, 500), (320, 160))]


def _slope(x: Any) -> Any:
    return 2 - x / 1000


def _run(model: Any, until: float = 0.01, **options: Any) -> None:
    """With a probe and output, which have kernels too."""
    probes = {"probe": model.mesh.centroids[0]} if hasattr(model, "mesh") else None
    with TemporaryDirectory() as folder:
        model.run(until, probes=probes, output=Path(folder, "run.pvd"), **options)


def _flow(mesh: fv.Mesh, conductivity: Any = 1.0) -> Any:
    wells = [fv.Well(mesh.centroids[mesh.n_cells // 2], -0.01)]
    return fv.Darcy(mesh, conductivity, wells=wells, boundary={"*": fv.Dirichlet(_slope)}).solve()


def _darcy(mesh: fv.Mesh) -> None:
    _flow(mesh, _slope)
    fv.Darcy(mesh, _slope, boundary={"*": fv.Dirichlet(_slope)}).solve()
    if mesh.dim == 2:
        _flow(mesh, [[100.0, 5.0], [5.0, 1.0]])


def _aquifer(mesh: fv.Mesh) -> None:
    options: dict[str, Any] = {"recharge": 1e-6, "initial": 2, "boundary": fv.Dirichlet(_slope)}
    aquifer = fv.Aquifer(mesh, 10.0, base=0.0, specific_yield=0.1, **options)
    aquifer.solve()
    _run(aquifer, 1, dt=0.5)


def _diffusion(mesh: fv.Mesh) -> None:
    for diffusivity in (1.0, lambda u: u):
        model = fv.Diffusion(mesh, diffusivity, initial=_slope, boundary={"*": fv.NoFlow()})
        model.run(40 if diffusivity == 1 else 2, dt=1)
        _run(model, 1)


def _transport(mesh: fv.Mesh) -> None:
    flow = _flow(mesh)
    for options in ({}, {"decay": 0.1}, {"dispersivity": (10, 1)}, {"implicit": True}):
        model = fv.Transport(flow, 0.3, boundary={"*": fv.Dirichlet(1)}, source=1, **options)
        _run(model, 1, dt=0.5)


def _two_phase(mesh: fv.Mesh) -> None:
    wells = [fv.Well(mesh.centroids[0], 1.0), fv.Well(mesh.centroids[-1], -1.0)]
    _run(fv.TwoPhase(mesh, 1.0, 0.2, viscosity=(1, 4), wells=wells, boundary={"*": fv.NoFlow()}))


def _system(mesh: fv.Mesh) -> None:
    equations = {
        "a": fv.Equation(
            fv.Diffusive(1), lambda a, b: -a * b, initial=_slope, boundary={"*": fv.NoFlow()}
        ),
        "b": fv.Equation(
            fv.Diffusive(2), lambda a, b: a * b, initial=1, boundary={"*": fv.NoFlow()}
        ),
    }
    _run(fv.System(mesh, equations), dt=0.005)


def _conservation_law(mesh: fv.Mesh) -> None:
    def swaying(x: Any, t: float) -> Any:
        return [np.sin(x * t)] * mesh.dim

    choices: list[dict[str, Any]] = [
        {"velocity": np.ones(mesh.dim)},
        {"velocity": np.ones(mesh.dim), "scheme": "rusanov", "source": 1.0},
        {"velocity": swaying, "order": 2, "source": lambda u: -u},
        {"velocity": np.ones(mesh.dim), "source": lambda u: -1e6 * u},
    ]
    for options in choices:
        law = fv.ConservationLaw(
            mesh, fv.laws.burgers(), initial=_slope, boundary={"*": fv.Outflow()}, **options
        )
        _run(law, dt=0.005 if "order" in options else None)


def _hyperbolic_system(mesh: fv.Mesh) -> None:
    initial: dict[str, Any] = {
        "density": _slope,
        **dict.fromkeys("uv"[: mesh.dim], 0.0),
        "pressure": _slope,
    }
    _run(fv.HyperbolicSystem(mesh, fv.laws.euler(), initial, boundary={"*": fv.Wall()}))


def _shallow_water(mesh: fv.Mesh) -> None:
    dyed: dict[str, Any] = {"boundary": fv.Discharge(1.0), "tracers": {"dye": fv.Tracer(_slope)}}
    for options in ({"boundary": fv.Wall()}, dyed):
        _run(fv.ShallowWater(mesh, depth=_slope, friction=fv.Manning(0.03), **options))


REHEARSALS: dict[str, Callable[[fv.Mesh], None]] = {
    "Darcy": _darcy,
    "Aquifer": _aquifer,
    "Diffusion": _diffusion,
    "Transport": _transport,
    "TwoPhase": _two_phase,
    "System": _system,
    "ConservationLaw": _conservation_law,
    "HyperbolicSystem": _hyperbolic_system,
    "ShallowWater": _shallow_water,
}


def _main(names: Sequence[str]) -> None:
    warnings.simplefilter("ignore", fv.FvkitWarning)
    for name in names:
        print(f"Compiling {name}.", flush=True)
        for mesh in _meshes():
            REHEARSALS[name](mesh)
    print("Compiling what one thread needs besides.", flush=True)
    limit_threads(1)
    for name in names:
        REHEARSALS[name](_meshes()[-1])


if __name__ == "__main__":
    _main(sys.argv[1:])
