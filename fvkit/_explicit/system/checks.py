"""Whether a user's functions describe a hyperbolic system, judged on samples of the state."""

import numpy as np

from fvkit._arguments import Floats, Indices, first, place
from fvkit._explicit.system.physics import Physics
from fvkit.errors import InputError, warn
from fvkit.mesh import Mesh

_SAMPLES = 200  # cells, beside those with extreme values
_NORMALS = ((1.0, 0.0), (0.0, 1.0), (-0.6, 0.8), (0.8, 0.6))
_SLACK = 0.01  # of the greatest speed. A repeated eigenvalue magnifies the Jacobian's error


def typical_sizes(physics: Physics, mesh: Mesh, values: Floats, outer: Floats) -> Floats:
    """The size of each unknown, and then of the waves' speed, which set a difference's step.

    An unknown that starts from zero is as large as its flux can make it. All ranks get the same.
    """
    n, cells = physics.size, mesh._cell_map
    if physics.primitive:
        return np.ones(n + 1)
    extremes = np.transpose(
        [cells.at_greatest(row, lambda cell: values[:, cell]) for row in (*values, *-values)]
    )
    normals = _NORMALS[: mesh.dim]
    sizes = np.maximum(_greatest(extremes[:n]), mesh._comm.max(_greatest(outer)))
    fluxes = _greatest(np.hstack([physics.call(physics.flux, extremes, k) for k in normals]))
    scales = np.append(np.where(sizes > 0, sizes, 1.0), 0.0)
    for _ in range(4):
        found = np.hstack([physics.eigenvalues(extremes, normal, scales) for normal in normals])
        speed = _greatest(found).max()
        driven = np.where(sizes > 0, sizes, fluxes / speed if speed else 0.0)
        scales = np.append(np.where(driven > 0, driven, 1.0), speed)
    return scales


def sample_cells(values: Floats) -> Indices:
    """Some cells from all over the mesh, and those with the least and greatest of each value."""
    spread = np.arange(_SAMPLES) * 0.6180339887498949 % 1 * values.shape[1]
    return np.unique([*spread.astype(int), *values.argmin(axis=1), *values.argmax(axis=1)])


def complex_waves(
    physics: Physics, values: Floats, scales: Floats, dim: int, slack: float = _SLACK
) -> tuple[int, str]:
    """A column of `values` at which the system is not hyperbolic, and why; or else no reason."""
    for normal in _NORMALS[: dim**2] if physics.primitive is None else ():
        found = physics.eigenvalues(values, normal, scales)
        noise = slack * np.maximum(np.abs(found).max(axis=1), slack * scales[-1])
        if (row := first(np.abs(found.imag).max(axis=1) > noise)) is not None:
            worst = found[row, found[row].imag.argmax()]
            along = f" along {place(normal)}" * (dim == 2)
            return row, f"the flux's Jacobian{along} has the complex eigenvalue {worst:.3g}"
    return 0, ""


def check_functions(physics: Physics, values: Floats, scales: Floats, dim: int) -> None:
    """Refuse a flux or a Riemann solver that cannot be one, and warn of speeds that are too low."""
    normals = _NORMALS if dim == 2 else (_NORMALS[0], (-1.0, 0.0))
    fluxes = [physics.call(physics.flux, values, normal) for normal in normals]
    sizes = np.abs(fluxes).max(axis=0) + scales[-1] * np.abs(values[: physics.size])

    def differ(one: Floats, other: Floats) -> str:
        row = first(~(np.abs(one - other) <= 1e-6 * sizes.max(axis=1)[:, None]).all(axis=1))
        return "" if row is None else repr(physics.keys[row])

    for (nx, ny), flux in zip(normals, fluxes, strict=True):
        if name := differ(flux, nx * fluxes[0] + ny * fluxes[1]):
            raise InputError(
                f"flux must be the flux along the normal, f nx + g ny, but that of {name} is not "
                "of this form. Look for a term without its nx or ny."
            )
        if physics.riemann and (
            name := differ(flux, physics.call(physics.riemann, values, (nx, ny)))
        ):
            raise InputError(
                f"scheme is not consistent: between equal states it must give the flux, but for "
                f"{name} it does not."
            )
    for normal in normals if physics.speeds else ():
        found = physics.eigenvalues(values, normal, scales).real
        (slowest, fastest), most = physics.wave_speeds(values, normal, scales), _greatest(found)
        excess = np.maximum(slowest - found.min(axis=1), found.max(axis=1) - fastest)
        if (row := first(excess > _SLACK * np.maximum(most, _SLACK * scales[-1]))) is not None:
            warn(
                f"speeds gives {slowest[row]:.4g} to {fastest[row]:.4g} where the flux has waves "
                f"from {found[row].min():.4g} to {found[row].max():.4g}, so the steps may be "
                "unstable. Correct it, or leave it out."
            )
            return


def warn_of_hidden_waves(
    physics: Physics, values: Floats, outer: Floats, scales: Floats, dim: int
) -> None:
    """Warn if waves between the data's extreme states are far faster than those of the states."""
    n = physics.size
    imposed = np.where(np.isnan(outer), values[:n, :1], outer)
    states = np.hstack([values[:n], imposed])
    lows, highs = states[:, states.argmin(axis=1)], states[:, states.argmax(axis=1)]
    path = np.repeat(values[:, :1], 9 * n, axis=1)
    path[:n] = np.linspace(lows, highs, 9, axis=-1).reshape(n, -1)
    for normal in _NORMALS[:dim]:
        found = _greatest(physics.eigenvalues(path, normal, scales)).reshape(n, 9)
        given = _greatest(physics.wave_speeds(path, normal, scales).T).reshape(n, 9)
        between, ends = found.max(axis=1), np.maximum(found, given)[:, [0, -1]].max(axis=1)
        if (row := first(between > 1.5 * ends + _SLACK * scales[-1])) is not None:
            warn(
                f"The least and the greatest {physics.keys[row]} have wave speeds up to "
                f"{ends[row]:.3g}, but states between them reach {between[row]:.3g}. The system is "
                "not genuinely nonlinear, so its shocks may be wrong. Give speeds that bound all "
                "of its waves, and use order=1."
            )
            return


def _greatest(rows: Floats) -> Floats:
    """The greatest finite size in each row."""
    return np.asarray(np.abs(rows).max(axis=1, initial=0, where=np.isfinite(rows)))
