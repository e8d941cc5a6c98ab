import subprocess
import sys

import fvkit as fv


def test_every_public_name_is_there():
    assert all(getattr(fv, name) is not None for name in fv.__all__)
    assert not hasattr(fv, "Darcey")


def test_importing_loads_nothing_heavy_or_optional():
    command = [sys.executable, "-c", "import fvkit, sys; print(*sys.modules)"]
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert "fvkit.mesh" in loaded
    assert not loaded & {"gmsh", "matplotlib", "meshio", "pyamg", "pyvista", "fvkit.engines"}
    assert not loaded & {"scipy.sparse", "fvkit.models"}
