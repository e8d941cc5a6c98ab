import pytest
from numpy.testing import assert_allclose

import fvkit as fv


@pytest.mark.parametrize("name", ["hexa1_1", "mesh1_2", "mesh3_2", "mesh4_1_1"])
def test_benchmark_meshes_have_admissible_duals(public_data, name):
    mesh = fv.read_mesh(public_data / "fvca5" / f"{name}.typ2")
    for derived in (mesh.refined(), dual := mesh.voronoi()):
        assert_allclose(derived.volumes.sum(), 1, rtol=1e-13)
        assert_allclose(derived.face_areas[derived.boundary_faces].sum(), 4, rtol=1e-13)
    assert dual.check().admissible
