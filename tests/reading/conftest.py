import pytest


@pytest.fixture
def gmsh():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


@pytest.fixture
def no_child(monkeypatch):
    """Call meshio and PyVista in this process, which saves a second for each file."""

    def directly(work, *arguments, **_):
        return work(*arguments)

    for module in ("_by_meshio", "_by_pyvista"):
        monkeypatch.setattr(f"fvkit.io.meshes.{module}.in_child", directly)
