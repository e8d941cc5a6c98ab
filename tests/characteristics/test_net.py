"""What a run of Massau's method keeps, writes and refuses."""

import tracemalloc

import meshio
import numpy as np
import pytest

import fvkit as fv


def channel(n=50, **options):
    ends = {"left": fv.Velocity(lambda t: 0.02 * np.sin(t)), "right": fv.Radiation()}
    return fv.Massau(**{"length": 5, "depth": 1, "n": n, "boundary": ends, "g": 1} | options)


@pytest.mark.parametrize("length", [25, 60])  # the wave breaks in the longer one
def test_a_run_without_its_net_gives_the_same_samples(length):
    model = channel(400, length=length)
    whole = model.run(40, probes={"a": 2})
    lean = model.run(40, every=10, probes={"a": 2}, keep_net=False)
    assert lean.breaking == whole.breaking
    assert (lean.breaking is None) == (length == 25)
    assert np.array_equal(lean.probes["a"]["surface"], whole.probes["a"]["surface"])
    assert lean.probes["a"]["t"][-1] == pytest.approx(lean.until)
    for t in (10, None):
        assert np.array_equal(lean.state(t).velocity, whole.state(t).velocity)
    assert lean.sample("depth", 2, 3.3) == pytest.approx(whole.sample("depth", 2, 3.3), abs=1e-14)
    for ask in (lambda: lean.x, lambda: lean.state(11), lean.plot):
        with pytest.raises(fv.InputError, match="keep_net=False"):
            ask()


def test_memory_does_not_grow_with_the_net():
    model = channel(1000, boundary=fv.Wall())
    model.run(0)
    tracemalloc.start()
    model.run(15, keep_net=False)  # 6 million nodes, which would take 190 MB
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25e6


def test_a_record_need_not_go_past_the_end_of_the_run():
    times = np.linspace(0, 4, 401)
    record = fv.TimeSeries(times, 0.02 * np.sin(times))
    model = channel(boundary={"left": fv.Velocity(record), "right": fv.Radiation()})
    assert model.run(4).state().surface == pytest.approx(channel().run(4).state().surface, abs=2e-5)
    with pytest.raises(fv.InputError, match="outside the time series"):
        model.run(5)


def test_files_for_paraview(tmp_path):
    net = channel(length=60, n=200).run(40, every=10, output=tmp_path / "wave.pvd")
    frames = sorted(tmp_path.glob("wave_*.vtu"))
    assert len(frames) == 5  # the last is at breaking
    assert np.array_equal(meshio.read(frames[-1]).cell_data["surface"][0], net.state().surface)
    net.write(tmp_path / "net.vtu")
    written = meshio.read(tmp_path / "net.vtu")
    x, t = written.points[written.cells[0].data, 0].mean(axis=1), written.cell_data["t"][0]
    assert written.cell_data["surface"][0][::997] == pytest.approx(
        net.sample("surface", x[::997], t[::997]), abs=1e-9
    )


def test_states_come_on_any_mesh_and_end_at_breaking():
    net = channel().run(3)
    state = net.state(2, fv.rectangle((1, 4), (0, 1), (6, 2)))
    assert state.velocity[:, 0] == pytest.approx(net.sample("velocity", state.points[:, 0], 2))
    assert [state.t for state in channel().evolve(3, every=2)] == [0, 2, 3]
    with pytest.warns(fv.FvkitWarning, match="breaks"):
        *_, last = channel(length=60, n=400).evolve(40)
    assert last.t == pytest.approx(1 / 0.03, rel=0.01)


def test_the_picture_shows_characteristics(tmp_path):
    ax = channel(n=10, boundary=fv.Wall()).run(8).plot(save=tmp_path / "net.png")
    for line, speed in zip(ax.lines, (-1, 1), strict=True):
        slopes = np.diff(line.get_xdata()) / np.diff(line.get_ydata())
        assert slopes[~np.isnan(slopes)] == pytest.approx(speed)


def test_the_sufficient_condition():
    def report(amplitude, **options):
        def wave(x):
            return amplitude * np.sin(np.pi * x / 5)

        return channel(velocity=wave, boundary=fv.Wall(), **options).stability

    assert report(0.01).theta == pytest.approx(0.01)
    assert report(0.01).epsilon == pytest.approx(8 * 0.01 * np.pi / 0.99**2, rel=1e-3)
    assert report(0.01).holds
    assert report(0.01).applicable
    assert not report(0.1).holds
    assert not report(0.01, friction=fv.Drag(0.01)).applicable
    assert report(0.1, depth=100, g=1).epsilon == pytest.approx(report(0.01).epsilon)


def test_a_sudden_start_is_flagged():
    with pytest.warns(fv.FvkitWarning, match="'right'.* disagrees .* about 0.1 in velocity"):
        channel(boundary={"left": fv.Wall(), "right": fv.Velocity(0.1)})


@pytest.mark.parametrize(
    "options",
    [
        {"boundary": {"left": fv.Velocity(lambda t: -0.1 * (t > 1)), "right": fv.Wall()}},
        {"surface": lambda x: 0.1 * (x < 2.02), "boundary": fv.Radiation()},
        {"length": 125},
    ],
)
def test_jumps_and_unresolved_waves_are_flagged(options):
    with pytest.warns(fv.FvkitWarning, match="does not resolve"):
        channel(**options).run(10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"depth": -1}, "dry"),
        ({"depth": lambda x: 1 - x / 4}, "at x = 4, so the channel is dry"),
        ({"velocity": 1.5}, "Froude number is 1.5"),
        ({"order": 3}, "order"),
        ({"n": 0}, "n must"),
        ({"n": 1e9}, "limit"),
        ({"length": -1}, "length"),
        ({"friction": 0.03}, "fv.Manning"),
        ({"boundary": {"left": fv.Wall()}}, "'right'"),
        ({"boundary": fv.Dirichlet(0)}, "fv.Radiation"),
        ({"boundary": fv.Level(-2)}, "elevation, not a depth"),
    ],
)
def test_bad_models_are_refused(options, cause):
    with pytest.raises(fv.InputError, match=cause):
        channel(**options)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda model: model.run(1e9), "limit"),
        (lambda model: model.run(1, probes={"a": 6}), "from 0 to 5"),
        (lambda model: model.run(1, output="a.pvd", multivalued=True), "overturned"),
        (lambda model: model.run(1).sample("u", 1), "no field 'u'"),
        (lambda model: model.run(1).sample("depth", np.nan), "x must be from 0 to 5"),
        (lambda model: model.run(1).sample("depth", [1, 2], [0, 1, 1]), "broadcast"),
        (lambda model: model.run(1).profile(2), "t must be from 0 to 1"),
    ],
)
def test_bad_requests_are_refused(ask, cause):
    with pytest.raises(fv.InputError, match=cause):
        ask(channel())


@pytest.mark.parametrize("order", [1, 2])
def test_a_flow_that_turns_supercritical_stops_the_run_only_then(order):
    ends = {"left": fv.Velocity(lambda t: -t / 3), "right": fv.Radiation()}
    model = channel(boundary=ends, order=order)
    assert model.run(1.5).sample("velocity", 0) == pytest.approx(-0.5)
    with pytest.raises(fv.StepError, match=r"supercritical near x = 0, t = (1\.[89]|2)"):
        model.run(3)


def test_too_large_a_withdrawal_stops_the_run():
    # No subcritical wave draws more than 8/27 from still water of unit depth.
    ends = {"left": fv.Discharge(lambda t: -0.1 * t), "right": fv.Radiation()}
    with pytest.raises(fv.StepError, match=r"supercritical near x = 0, t = 2\.[6-9]"):
        channel(n=200, boundary=ends).run(5)


@pytest.mark.parametrize("order", [1, 2])
def test_friction_too_stiff_for_the_net_is_refused(order):
    with pytest.raises(fv.StepError, match="larger n"):
        channel(n=5, friction=fv.Drag(1e3), order=order).run(5)
