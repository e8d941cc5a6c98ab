"""Meshes that other people and tools wrote."""

import json

import pytest

import fvkit as fv


def sizes(groups):
    return {name: len(members) for name, members in groups.items()}


def test_every_public_mesh_is_as_expected(public_data, capfd):
    expectations = json.loads((public_data / "meshes/expected.json").read_text())
    for name, expected in expectations.items():
        mesh = fv.read_mesh(public_data / "meshes" / name)
        found = {
            "cells": mesh.n_cells,
            "area": pytest.approx(mesh.volumes.sum(), rel=1e-9),
            "cell_groups": sizes(mesh.cell_groups),
            "face_groups": sizes(mesh.face_groups),
        }
        for key in expected.keys() - {"about"}:
            assert expected[key] == found[key], (name, key)
    assert capfd.readouterr() == ("", "")
