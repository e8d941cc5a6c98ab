"""Measure fvkit against its peers, in one run, and print the ratios beside their targets."""

import argparse
import importlib
import os
import pkgutil
import platform
from pathlib import Path

from benchmarks.harness import Options, bandwidth, processor_ticks

NAMES = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if module.name not in ("__main__", "harness", "modflow")
]
# These measure single kernels, or need an environment of their own.
ON_REQUEST = ("godunov", "ranks", "threads", "transport_collapse")

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument(
    "names",
    nargs="*",
    metavar="NAME",
    help=f"any of: {', '.join(NAMES)}. By default, all but {', '.join(ON_REQUEST)}",
)
parser.add_argument("--repeat", type=int, default=1, help="runs of each pair; medians are shown")
parser.add_argument("--scale", type=float, default=1.0, help="a factor on the numbers of cells")
parser.add_argument("--ten-million", action="store_true", help="follow growth to that many cells")
arguments = parser.parse_args()
for unknown in set(arguments.names) - set(NAMES):
    parser.error(f"there is no benchmark {unknown!r}")

print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
print(f"Memory bandwidth: {bandwidth():.1f} GB/s\n")
print("| Work | fvkit | Peer | Ratio | Target | |\n|---|---|---|---|---|---|")
for name in arguments.names or [name for name in NAMES if name not in ON_REQUEST]:
    benchmark = importlib.import_module(f"benchmarks.{name}")
    before = processor_ticks()
    for row in benchmark.compare(Options(arguments.repeat, arguments.scale, arguments.ten_million)):
        print(row, flush=True)
    worked, withheld = processor_ticks() - before
    if (share := withheld / (worked + withheld)) > 0.03:
        print(f"| The host withheld {share:.0%} of the time, so run {name} again | | | | | |")
