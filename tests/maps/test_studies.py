"""Public benchmarks, from GIS files to a GeoTIFF."""

import runpy

import numpy as np
import pytest
from running import CASES, run_case

import fvkit as fv


def study(name, public_data, folder):
    pytest.importorskip("geopandas")
    assert len((CASES / "maps" / f"{name}.py").read_text("utf-8").splitlines()) < 30
    runpy.run_path(CASES.parent / "scripts/public_maps.py")[name](public_data / name, folder)
    run_case(f"maps/{name}", folder)
    return folder / "results" / f"{name}.tif"


@pytest.mark.slow
def test_merewether(public_data, tmp_path):
    path = study("merewether", public_data, tmp_path)
    marks = np.loadtxt(public_data / "merewether/ObservationPoints.csv", delimiter=",", skiprows=1)
    # Some marks are at the water's edge.
    levels = fv.read_raster(path, band="max_surface", fill="nearest")
    assert levels.crs.to_epsg() == 32756
    assert np.sqrt(np.mean((levels(*marks[:, :2].T) - marks[:, 4]) ** 2)) < 0.2
    assert 0.1 < np.isfinite(levels.values).mean() < 0.3


@pytest.mark.slow
def test_freyberg(public_data, tmp_path):
    """The river and the held heads cover whole squares here, and only centres in MODFLOW."""
    heads = fv.read_raster(study("freyberg", public_data, tmp_path), band="head", fill="nearest")
    modflow = np.loadtxt(public_data / "freyberg/modflow_head.asc", skiprows=6)[::-1].T
    misses = heads(*(125 + 250.0 * np.argwhere(modflow > 0)).T) - modflow[modflow > 0]
    assert np.sqrt(np.mean(misses**2)) < 0.03 * np.ptp(modflow[modflow > 0])
