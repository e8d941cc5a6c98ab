"""The kernels' SIMD vectors against plain floats."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fvkit._jit import simd as v
from fvkit._jit.pipeline import Pipeline


@numba.njit(error_model="numpy")
def in_vectors(a, b, out):
    i = v.lanes(0)
    x, y = a[i], b[i]
    out[0][i], out[1][i], out[2][i] = min(x, y), max(x, y), (2 - x) * -y / (x + 0.5)
    out[3][i] = v.where((x < y) | ~(x >= 1) & (x != y), v.sqrt(abs(x)), v.floor(y))
    out[4][i] = v.where((x <= y) & (y > 0) | (x == y), 1, 0)
    return v.any_lane(x > y)


@numba.njit(error_model="numpy")
def in_floats(a, b, out):
    for i in range(v.VECTOR):
        x, y = a[i], b[i]
        out[0, i], out[1, i], out[2, i] = min(x, y), max(x, y), (2 - x) * -y / (x + 0.5)
        out[3, i] = np.sqrt(abs(x)) if x < y or (not x >= 1 and x != y) else np.floor(y)
        out[4, i] = (x <= y and y > 0) or x == y
    return (a > b).any()


@given(arrays(float, (2, v.VECTOR), elements=st.floats() | st.sampled_from([0.0, 1.0, np.nan])))
def test_each_lane_gets_what_a_float_would(pair):
    found, expected = np.empty((2, 5, v.VECTOR))
    assert in_vectors(*pair, found) == in_floats(*pair, expected)
    np.testing.assert_array_equal(found, expected)


@numba.njit
def loaded(values, table, out):
    i = v.lanes(1)
    out[0][i], out[1][i] = values[i], table[v.gather(values[i])]
    return v.greatest(values[i])


@pytest.mark.parametrize("kind", [bool, np.uint8, np.uint32, np.float32])
def test_any_type_loads_as_floats(kind):
    values, table = np.array([9, 0, 200, 3, 0, 1, 7, 130, 2]).astype(kind), np.arange(256) ** 0.5
    out = np.zeros((2, len(values)))
    assert loaded(values, table, out) == values[1:].max()
    assert np.array_equal(out[:, 1:], [values[1:], table[values[1:].astype(int)]])
    assert not out[:, 0].any()


def test_a_plain_loop_still_vectorises():
    @numba.njit(pipeline_class=Pipeline)
    def blend(values, out):
        for i in range(len(out)):
            out[i] = max(values[i], 0.0) + out[i] / 2

    blend(np.ones(3), out := np.ones(3))
    assert out.tolist() == [1.5] * 3
    assert "vector.body" in blend.inspect_llvm(blend.signatures[0])
