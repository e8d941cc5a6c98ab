"""Runs the scripts in cases/ as a user would."""

import runpy
import sys
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

CASES = Path(__file__).parents[1] / "cases"


def run_case(name, folder, *arguments):
    """Run cases/NAME.py in `folder`, check that it made a picture, and return its variables."""
    script = str(CASES / f"{name}.py")
    with chdir(folder), patch.object(sys, "argv", [script, *map(str, arguments)]):
        variables = runpy.run_path(script, run_name="__main__")
    pictures = list((folder / "results").glob("*.png"))
    assert pictures
    assert all(picture.stat().st_size > 10_000 for picture in pictures)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
    return SimpleNamespace(**variables)
