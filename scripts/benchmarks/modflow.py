"""Runs MODFLOW 6 as a peer, on simulations that FloPy builds. This is not a benchmark itself.

Its time is that of the mf6 program, from reading its input to writing its output. The time that
FloPy takes to write that input and to read the results is not counted against it.
"""

import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, sleep
from typing import Any

from benchmarks.harness import Figures, peak_memory


class FailedError(RuntimeError):
    """MODFLOW did not converge, refused its input, or ran out of time."""


def program() -> str:
    """The mf6 that scripts/benchmark installed, or else the one on the path."""
    found = shutil.which("mf6", path=Path(sys.prefix, "modflow", "bin")) or shutil.which("mf6")
    if found is None:
        raise FileNotFoundError("there is no mf6; scripts/benchmark installs it")
    return found


def run(
    simulation: Any, measure: Callable[[Any], Figures] | None = None, limit: float = 600
) -> Figures:
    """Run a `flopy.mf6.MFSimulation` in a temporary folder, for at most `limit` seconds.

    Returns its "time" in s, its peak "memory" in GB, and the figures that `measure(simulation)`
    takes from its output files, such as an error.
    """
    with TemporaryDirectory(prefix="modflow-") as folder:
        simulation.set_sim_path(folder)
        simulation.write_simulation(silent=True)
        figures = _timed(Path(folder), limit)
        return figures | (measure(simulation) if measure else {})


def quickest(
    build: Callable[[Any], Any],
    setups: Iterable[Any],
    measure: Callable[[Any], Figures] | None = None,
    accept: Callable[[Figures], bool] = lambda figures: True,
) -> Figures:
    """Run `build(setup)` for each set-up, and return the figures of the quickest that is accepted.

    Its place among the set-ups is "setup". A run is stopped once it cannot win, so put the
    likeliest first. One that does not converge is passed over.
    """
    best, failures = None, []
    for index, setup in enumerate(setups):
        try:
            figures = run(build(setup), measure, **({"limit": best["time"]} if best else {}))
        except FailedError as failure:
            failures.append(f"{setup}: {failure}")
            continue
        if not accept(figures):
            failures.append(f"{setup}: {figures} is not accepted")
        elif best is None or figures["time"] < best["time"]:
            best = figures | {"setup": index}
    if best is None:
        raise FailedError("\n".join(["no set-up will do", *failures]))
    return best


def _timed(folder: Path, limit: float) -> Figures:
    log, memory = folder / "screen.txt", 0.0
    with log.open("w") as screen:
        start = perf_counter()
        process = subprocess.Popen([program()], cwd=folder, stdout=screen, stderr=screen)
        try:
            while process.poll() is None:
                if perf_counter() - start > limit:
                    raise FailedError(f"stopped after {limit:.3g} s")
                memory = max(memory, peak_memory(process.pid))
                sleep(0.005)
            elapsed = perf_counter() - start
        finally:
            process.kill()
            process.wait()
    if process.returncode or "Normal termination" not in log.read_text():
        raise FailedError(log.read_text()[-1000:])
    return {"time": elapsed, "memory": memory}
