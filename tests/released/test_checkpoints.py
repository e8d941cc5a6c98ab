"""Version 1 of the checkpoint format: what is written today, and what the release wrote."""

import json
import zipfile

import numpy as np
import pytest
from stored_runs import results, runs, stored

RUNS = runs()
HEADER = "format version model arguments mesh dt t target steps memory probes"
CELLS, FACES, HYBRID = 30, 22, 96  # FACES are the boundary's; HYBRID adds the unknowns on faces
ANY = None  # a length that changes during a run
PLAN = {"plan": (6,)}
# Dispersion has no unknowns or steps of its own any more, and passes over these.
DROPPED = {f"dispersion.{key}" for key in ("initial", "control", "values", "stored", "added")}
DROPPED.add("dispersion.plan")
# Since the release, whose checkpoints resume without them.
ADDED = {"extrapolated", "max_hazard", "outlets"}


def explicit(exchanges=0, reactions=1):
    sums = {"entered": (FACES + exchanges,), "reacted": (reactions, 2)}
    return {"initial": (CELLS,), "values": (CELLS,), "range": (3,)} | sums | PLAN


def implicit(exchanges=0, unknowns=CELLS):
    sums = {"stored": (CELLS,), "entered": (FACES + exchanges,), "added": (CELLS,)}
    return {"initial": (CELLS,), "values": (unknowns,), "control": (3,)} | sums | PLAN


def split(exchanges):
    advection = {f"advection.{key}": shape for key, shape in explicit(exchanges, 2).items()}
    dispersion = {f"dispersion.{key}": shape for key, shape in implicit(0, HYBRID).items()}
    return advection | dispersion | PLAN


def shallow(inflows=0):
    maps = dict.fromkeys(["initial", "depth", "max_depth", "max_speed", "arrival_time"], (CELLS,))
    sums = {"faces": (FACES, 2), "springs": (inflows, 2)}
    return maps | sums | {"velocity": (CELLS, 2), "rate": (1,), "plan": (2,)}


def two_phases(wells=0):
    cells = dict.fromkeys(["initial", "values", "solved_for"], (CELLS,))
    return cells | {"entered": (FACES + wells,), "solved_at": (2,)}


def collapse(cells):
    return {"initial": (cells,), "entered": (4,), "step": (2,), "levels": (4,)} | PLAN


RAIN = {"rain": (CELLS, 2)}
PARTICLES = dict.fromkeys(["x", "labels", "jumps", "offsets", "bases", "ends"], (ANY,))
PARTICLES["counters"] = (4,)
MASSAU = {
    "depth": (129,),
    "friction": (129,),
    "initial state": (17, 2),
    "row": (17, 4),
    "breaking": (0,),
    "times": (5,),
    "first": (1,),
    "nodes": (ANY, 17, 4),
    "lines": (ANY, 3),
    "crossings": (ANY, 4),
    "edges": (ANY,),
}
# Each well is one exchange. Recharge, and decay in an implicit step, are one for each cell.
MEMORY = {
    "law": explicit(),
    "law reacting": explicit(),
    "law local": explicit(),
    "explicit diffusion": implicit(),
    "diffusion": implicit(CELLS, HYBRID),
    "diffusion wells": implicit(CELLS + 2),
    "diffusion wells dt": implicit(CELLS + 2),
    "diffusion wells explicit": implicit(CELLS + 2),
    "diffusion nonlinear": implicit(),
    "diffusion series": implicit(CELLS + 1),
    "transport": explicit(1, reactions=2),
    "transport wells": explicit(CELLS + 2, reactions=2),
    "transport reacting": explicit(CELLS + 2, reactions=2),
    "transport series": explicit(CELLS + 2, reactions=2),
    "transport local": explicit(CELLS + 1, reactions=2),
    "transport implicit": implicit(2 * CELLS + 2, unknowns=91),
    "dispersion": split(1),
    "dispersion wells": split(CELLS + 2),
    "shallow water": shallow(),
    "shallow water inflows": shallow(2) | RAIN,
    "shallow water series": shallow(2) | RAIN,
    "shallow water local": shallow(2) | RAIN,
    "two phases": two_phases(),
    "two phases wells": two_phases(2),
    "characteristics": {"surface": (CELLS,), "velocity": (CELLS, 2), "entered": (FACES,)},
    "collapse": collapse(20) | PARTICLES,
    "collapse plane": collapse(36) | PARTICLES,
    "collapse floor": collapse(36) | PARTICLES,
    "collapse diffusion": collapse(20) | {"values": (20,)},
    "collapse swirl": collapse(64) | {"values": (64,), "feet": (64, 2), "traced": (1,)},
    "massau": MASSAU,
    "massau net": MASSAU,
}


def opened(path):
    """The header, with arrays for their numbers. It is read as the manual says, without fvkit."""
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist()[0] == "checkpoint.json"
        header = json.loads(archive.read("checkpoint.json"))
        for named in (header["memory"], *header["probes"].values()):
            for name, number in named.items():
                with archive.open(f"{number}.npy") as member:
                    named[name] = np.load(member)
                assert named[name].dtype == "<f8"
    return header


def assert_holds(now, then, where):
    """A summary may gain keys, for new optional arguments."""
    if isinstance(then, dict):
        assert then.keys() <= now.keys(), where
        for key, part in then.items():
            assert_holds(now[key], part, f"{where}.{key}")
    elif isinstance(then, list):
        for ours, theirs in zip(now, then, strict=True):
            assert_holds(ours, theirs, where)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-9), where
    else:
        assert now == then, where


def probe_shapes(header):
    probes = header["probes"].items()
    return {
        (probe, key): array.shape[1:] for probe, named in probes for key, array in named.items()
    }


@pytest.mark.parametrize("name", RUNS)
def test_a_new_checkpoint_has_the_format_of_the_stored_one(name, tmp_path):
    model, run = RUNS[name]
    model.run(**run, checkpoint=tmp_path / "new")
    now, then = opened(tmp_path / "new"), opened(stored(name))
    for header in (now, then):
        assert header.keys() == set(HEADER.split())
        assert (header["format"], header["version"]) == ("fvkit checkpoint", 1)
        assert header["mesh"].keys() == {"cells", "topology", "volumes", "corner"}
        expected = {k: v for k, v in MEMORY[name].items() if header is then or k not in DROPPED}
        assert header["memory"].keys() - ADDED == expected.keys()
        for key, shape in expected.items():
            found = header["memory"][key].shape
            assert all(m in (ANY, n) for n, m in zip(found, shape, strict=True)), (key, found)
    for option in ("cfl", "allow_unstable", "tolerance"):  # only the oldest files record these
        then["arguments"].pop(option, None)
    for key in ("model", "arguments", "mesh", "dt"):
        assert_holds(now[key], then[key], key)
    assert probe_shapes(then).items() <= probe_shapes(now).items()


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_checkpoint_resumes_to_the_stored_results(name):
    model, run = RUNS[name]
    assert 0.5 < opened(stored(name))["t"] / run["until"] < 0.75
    last = model.run(**run, start=stored(name))
    found = results(last)
    for key, expected in json.loads(stored(name, ".json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, rtol=0, atol=1e-9, err_msg=key)
