import numpy as np
import pytest
from running import run_case


def test_massau_channel(tmp_path):
    case = run_case("massau_channel", tmp_path)
    assert case.short.breaking is None
    assert case.gauge_error < 1e-8
    assert case.breaking == pytest.approx([1.5666, 1.5666], rel=1e-3)


def test_closed_basin(tmp_path):
    case = run_case("closed_basin", tmp_path)
    # An expansion of the invariants to second order in the amplitude A gives, at the node,
    # g surface = A² (cos(2ωt) - 3π sin(2ωt)) / 2, beside a constant.
    second = case.AMPLITUDE**2 / 9.81 * np.hypot(1, 3 * np.pi) / 2
    assert case.harmonics[20, 2] == pytest.approx(second, rel=0.02)
    assert case.harmonics[20, 1] < second / 10
    assert case.harmonics[:, 1].argmin() == 20
    assert case.harmonics[-1, 1] == pytest.approx(2 * 0.66 * case.CELERITY / 9.81, rel=0.01)


def test_oblique_wave(tmp_path):
    for errors in run_case("oblique_wave", tmp_path).errors.values():
        assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)
        assert errors[-1] < 4e-4


def test_kravtchenko_biollay(tmp_path):
    case = run_case("kravtchenko_biollay", tmp_path)
    assert case.errors["Kravtchenko-Biollay"] == pytest.approx([1] * 4, abs=1e-9)
    with_the_west = case.on_the_net(10, start=-1)
    assert np.abs(with_the_west[4, :10]).max() > 1e-3
    assert np.array_equal(with_the_west[:, 10:], case.on_the_net(10, start=0))
    converging = case.errors["bicharacteristic"]
    assert (np.divide(converging[:-1], converging[1:]) > 3).all()

    # The net is consistent all the same: in one step it has the right rates of change.
    def truncation(k):
        x = np.arange(0, 1, k)
        depth, u, v = 1 + 0.1 * np.sin(x), 0.2 * np.cos(x), 0.1 * x
        old = np.array([x, 0 * x, 0 * x, depth, u, v])
        new = case.step(old, k)
        along_paths = np.array([0.2 * depth * np.sin(x), -0.1 * np.cos(x), 0 * x])
        return np.abs((new[3:] - old[3:, :-1]) / new[2] - along_paths[:, :-1]).max()

    assert truncation(0.01) / truncation(0.005) == pytest.approx(2, abs=0.1)
