"""The wait before a first result: importing, and the aquifer case with and without compiling."""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from benchmarks.harness import Options, Row

CASE = str(Path(__file__).parents[2] / "cases" / "aquifer.py")


def compare(options: Options) -> Iterator[Row]:
    with TemporaryDirectory() as folder:

        def seconds(*arguments: str) -> float:
            # Python keeps its bytecode, as it does by default and in any install.
            caches = {"NUMBA_CACHE_DIR": folder, "PYTHONPYCACHEPREFIX": folder}
            start, environment = (
                perf_counter(),
                os.environ | caches | {"PYTHONDONTWRITEBYTECODE": ""},
            )
            command = [sys.executable, *arguments]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            return perf_counter() - start

        seconds("-c", "import fvkit, matplotlib.pyplot")
        cold = seconds(CASE)
        warm = statistics.median(seconds(CASE) for _ in range(options.repeat))
        imported = statistics.median(seconds("-c", "import fvkit") for _ in range(options.repeat))
    yield Row("import fvkit", imported, 1, "allowed", "s", 1)
    yield Row("The aquifer case", warm, 5, "allowed", "s", 1)
    yield Row("The same, on its first run", cold, warm, "later runs", "s", None)
