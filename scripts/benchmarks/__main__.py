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

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(NAMES)}")
parser.add_argument("--repeat", type=int, default=3, help="runs of each pair; medians are shown")
parser.add_argument("--scale", type=float, default=1.0, help="a factor on the numbers of cells")
arguments = parser.parse_args()
for unknown in set(arguments.names) - set(NAMES):
    parser.error(f"there is no benchmark {unknown!r}")

print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
print(f"Memory bandwidth: {bandwidth():.1f} GB/s\n")
print("| Work | fvkit | Peer | Ratio | Target | |\n|---|---|---|---|---|---|")
for name in arguments.names or NAMES:
    benchmark = importlib.import_module(f"benchmarks.{name}")
    before = processor_ticks()
    for row in benchmark.compare(Options(arguments.repeat, arguments.scale)):
        print(row, flush=True)
    worked, withheld = processor_ticks() - before
    if (share := withheld / (worked + withheld)) > 0.03:
        print(f"| The host withheld {share:.0%} of the time, so run {name} again | | | | | |")
