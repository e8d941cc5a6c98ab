"""Every model gives on several ranks what it gives in a serial run."""

import pickle
from functools import cache

import numpy as np
import pytest
from parallel import scenarios


@cache
def serial(name):
    return scenarios.numbers_of(scenarios.SCENARIOS[name][0](lambda mesh: mesh))


@pytest.fixture(scope="module", params=[1, 2, 3, 4])
def outcomes(request, mpiexec, tmp_path_factory):
    folder = tmp_path_factory.mktemp("outcomes")
    mpiexec(request.param, "-W", "error::RuntimeWarning", scenarios.__file__, folder)
    return folder


@pytest.mark.parametrize("name", scenarios.SCENARIOS)
def test_ranks_agree_with_a_serial_run(outcomes, name):
    found, expected = pickle.loads((outcomes / name).read_bytes()), serial(name)
    assert isinstance(found, dict), found
    assert list(found) == list(expected)
    for key, values in expected.items():
        size = np.abs(np.nan_to_num(values, posinf=0)).max(initial=0)
        tolerance = scenarios.SCENARIOS[name][1] * size
        np.testing.assert_allclose(found[key], values, rtol=0, atol=tolerance, err_msg=key)
