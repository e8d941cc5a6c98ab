import io
import subprocess
import sys
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest


@cache
def _swashes(*arguments):
    command = [sys.executable, "-m", "swashes", *map(str, arguments)]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    columns = np.loadtxt(io.StringIO(text), unpack=True)
    names = "x depth u bed discharge" if arguments[0] == 1 else "x y depth u v bed"
    return SimpleNamespace(**dict(zip(names.split(), columns, strict=False)))


@pytest.fixture(scope="session")
def swashes():
    """The exact solutions of Delestre and others (2013), at the centres of equal cells."""
    return _swashes
