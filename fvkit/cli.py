"""The ``fvkit`` command."""

import argparse
import io
import os
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

import fvkit as fv
from fvkit._arguments import choice, count, number
from fvkit._jit.compiler import can_keep_kernels
from fvkit._rehearsals import REHEARSALS, starter_files
from fvkit.io._atomic import output_path, replacing
from fvkit.io._output.parts import write_parts
from fvkit.io._output.vtu import GridWriter
from fvkit.io._plotting.pictures import FORMATS
from fvkit.io._text import read_bytes
from fvkit.mesh._mesh import check_mesh
from fvkit.mesh._vtk_arrays import flags

__all__ = ["main"]

_CASE = "cases/aquifer.py"
_STARTER = (_CASE, "meshes/aquifer.geo", "meshes/aquifer.msh")
_INTERRUPTED = 130  # as a shell reports Ctrl-C


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. The default arguments are the process's."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # the terminal may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    try:
        with _warnings_as_lines():
            options.command(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would flush again on leaving
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (fv.FvkitError, OSError, MemoryError) as error:
        _complain("error", str(error) or "There is not enough memory.")
        return 1
    except KeyboardInterrupt:
        _complain("error", "Interrupted.")
        return _INTERRUPTED
    return 0


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """The filters belong to the whole process, so only its main thread may change them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with warnings.catch_warnings():
        warnings.simplefilter("default", fv.FvkitWarning)
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        yield


def _complain(kind: str, message: Any) -> None:
    line = "".join(c if c.isprintable() else " " for c in str(message))
    print(f"fvkit: {kind}: {line}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _complain("error", f"{message}. See `{self.prog} --help`.")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fvkit", description=fv.__doc__)
    parser.add_argument("--version", action="version", version=f"fvkit {fv.__version__}")
    commands = parser.add_subparsers(title="commands", required=True)

    def command(name: str, function: Any) -> Any:
        inner = commands.add_parser(name, help=function.__doc__, description=function.__doc__)
        inner.set_defaults(command=function)
        return inner.add_argument

    def mesh_command(name: str, function: Any) -> Any:
        add = command(name, function)
        add("mesh", metavar="MESH", help="a mesh file; a .geo is a program, which Gmsh runs")
        add("--periodic", action="store_true", help="join the sides that Gmsh declares periodic")
        add("--no-weld", action="store_true", help="keep slits and hanging nodes open")
        return add

    add = mesh_command("check", _check)
    add("--bad-cells", metavar="FILE.vtu", help="write the mesh with its bad cells flagged")
    add("--picture", metavar="FILE.png", help="draw the mesh with its groups")

    add = mesh_command("partition", _partition)
    add("parts", metavar="N", type=int, help="the number of ranks, or a multiple of it")
    add("-o", "--output", metavar="FILE.parts", help="by default beside the mesh")

    add = command("plot", _plot)
    add("result", metavar="RESULT", help="a .pvd, .vtu, .pvtu or .nc file that fvkit wrote")
    add("field", metavar="FIELD", nargs="?", help="by default the first field")
    add("-o", "--output", metavar="FILE", help="a picture, or a .gif of every frame")
    add("-t", "--time", type=float, help="draw the nearest frame, and not the last")
    add("--contours", action="store_true", help="add contour lines")
    add("--streamlines", action="store_true", help="add the streamlines of the velocity")

    add = command("demo", _demo)
    add("folder", metavar="DIR", help="it is made if need be; files already there are kept")
    add("--no-run", action="store_true", help="only write the files")

    add = command("compile", _compile)
    add("models", metavar="MODEL", nargs="*", help=f"by default all of: {', '.join(REHEARSALS)}")
    return parser


def _check(options: argparse.Namespace) -> None:
    """Print the groups, the quality and the admissibility of a mesh."""
    flagged = _target(options.bad_cells, "--bad-cells", (".vtu",), options.mesh)
    picture = _target(options.picture, "--picture", FORMATS, options.mesh)
    mesh = fv.read_mesh(options.mesh, options.periodic, weld=not options.no_weld)
    report = mesh.check()
    print(report)
    if flagged:
        GridWriter(mesh).write(flagged, _faults(report))
        print(f"Wrote {flagged}, where 'bad' is 1 in {len(report.bad_cells):,} cells.")
    if picture:
        fv.plot_mesh(mesh, picture)
        print(f"Wrote {picture}.")
    check_mesh(mesh)


def _faults(report: fv.MeshReport) -> dict[str, Any]:
    mesh = report.mesh
    cells = {
        "bad": report.bad_cells,
        "non-orthogonal": mesh.face_cells[report.nonorthogonal_faces],
        "non-Delaunay": mesh.face_cells[report.non_delaunay_faces],
        "centre outside": report.outside_cells,
        "non-convex": report.nonconvex_cells,
        "degenerate": report.degenerate_cells,
    }
    angles = np.maximum.reduceat(report.nonorthogonality[mesh.cell_faces], mesh.cell_offsets[:-1])
    marks = {name: flags(mesh.n_cells, members) for name, members in cells.items()}
    return marks | {"non-orthogonality": angles}


def _partition(options: argparse.Namespace) -> None:
    """Cut a mesh into parts, so that each MPI rank reads only its own."""
    parts = count(options.parts, "N")
    reading = {"periodic": options.periodic, "weld": not options.no_weld}
    name = options.output or f"{Path(options.mesh).with_suffix('')}-{parts}.parts"
    path = _target(name, "--output", (".parts",), options.mesh)
    assert path is not None
    mesh = check_mesh(fv.read_mesh(options.mesh, **reading))
    owned, ghosts = write_parts(path, mesh, parts, **reading).T
    print(
        f"Wrote {path}: {parts:,} parts of {owned.min():,} to {owned.max():,} cells, "
        f"with up to {ghosts.max():,} ghosts."
    )


def _plot(options: argparse.Namespace) -> None:
    """Draw a field of a result, or animate it."""
    path = _target(options.output, "--output", (*FORMATS, ".gif"), options.result)
    results = fv.read_results(options.result)
    extras = {"contours": options.contours, "streamlines": options.streamlines}
    if path and path.suffix.lower() == ".gif":
        if options.time is not None:
            raise fv.InputError("A .gif shows every frame. Leave out --time, or write a .png.")
        fv.animate(results, options.field, save=path, **extras)
        print(f"Wrote {path}, with {len(results):,} frames.")
        return
    late = results.times[-1] if options.time is None else number(options.time, "--time")
    state = results[int(np.argmin(np.abs(results.times - late)))]
    path = path or _unused(Path(options.result).expanduser().with_suffix(".png"))
    state.plot(options.field, path, **extras)
    print(f"Wrote {path}, at t = {state.t:g}.")


def _demo(options: argparse.Namespace) -> None:
    """Write the aquifer case, with its geometry and its mesh, and run it."""
    folder, home = Path(options.folder).expanduser(), starter_files()
    for name in _STARTER:
        data, path = read_bytes(home / name, "starter"), folder / name
        if not os.path.lexists(path):
            with replacing(path) as file:
                file.write(data)
            print(f"Wrote {path}.")
        elif read_bytes(path, "starter") != data:
            print(f"Kept {path}, which differs from the original.")
    if not options.no_run:
        print(f"Running {_CASE} in {folder}.", flush=True)
        if status := subprocess.run([sys.executable, _CASE], cwd=folder, check=False).returncode:
            raise fv.FvkitError(f"{folder / _CASE} stopped with status {status}.")
        print(f"The results are in {folder / 'results'}. Open the .pvd file in ParaView.")


def _compile(options: argparse.Namespace) -> None:
    """Compile the kernels of the models now, and keep them for later runs."""
    for name in (names := options.models or list(REHEARSALS)):
        choice(name, "MODEL", REHEARSALS)
    if not can_keep_kernels():
        raise fv.FvkitError("The kernels cannot be kept. Set NUMBA_CACHE_DIR to a writable folder.")
    # The runs that use them may have threads, even if this machine has not.
    command = [sys.executable, "-m", "fvkit._rehearsals", *names]
    if status := subprocess.run(command, env=os.environ | {"NUMBA_NUM_THREADS": "2"}).returncode:
        raise fv.FvkitError(f"Compiling stopped with status {status}.")


def _target(name: str | None, option: str, suffixes: tuple[str, ...], source: str) -> Path | None:
    """Check an output before any work is done. It may not replace the input."""
    if name is None:
        return None
    path, read = output_path(name, option, suffixes), Path(source).expanduser()
    if path.exists() and read.exists() and path.samefile(read):
        raise fv.InputError(f"{option} would replace {source} itself. Choose another name.")
    return path


def _unused(path: Path) -> Path:
    """Number a name that the user did not choose, so that it replaces nothing."""
    free, copies = path, 1
    while os.path.lexists(free):
        copies += 1
        free = path.with_stem(f"{path.stem}-{copies}")
    return free
