import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fvkit as fv

SAMPLES = [
    (fv.read_raster, "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1.5 2\n3 -9999\n"),
    (fv.read_points, "Bay\nx;y;z\nm;m;m\n0;0;1,5\n4;0;2\n0;4;3\n"),
    (fv.read_points, "0 0 1.5\n4 0 2\n0 4 3\n"),
    (fv.read_series, 'date,"h"\n2024-01-31 06:00,1.5\n13/02/2024,2\n'),
    (fv.read_series, "year,month,day,hour,tz,h\n2024,1,31,23,CET,1.5\n2024,2,1,1,CEST,2\n"),
    (fv.read_series, "date\t\ttime\t\th\n20240131\t11:00\tAM\t1.5\n20240131\t1:00\tPM\t2\n"),
    (fv.read_series, "# t h\n0\t1.5\n1\t2\n2\t3\n"),
]
PIECES = [
    *'019.,;:-+eT/#%"| \t\n\0\x0b\x1c\x85²٣',
    "",
    "nan",
    "1e999",
    "1e99",
    "1e-320",
    "x",
    "Jan",
]
EDITS = st.lists(
    st.tuples(st.integers(0, 80), st.integers(0, 6), st.sampled_from(PIECES)), max_size=6
)


@pytest.mark.parametrize(("read", "text"), SAMPLES)
@settings(max_examples=120)
@given(edits=EDITS)
def test_a_damaged_file_is_refused_or_usable(saved, read, text, edits):
    for start, length, piece in edits:
        start %= len(text) + 1
        text = text[:start] + piece + text[start + length :]
    options = {"hold": True} if read is fv.read_series else {"fill": "nearest"}
    try:
        with warnings.catch_warnings(action="ignore", category=fv.FvkitWarning):
            data = read(saved(text), **options)
    except fv.FvkitError as error:
        assert len(str(error)) < 600
    else:
        assert np.isfinite(data(0.5) if read is fv.read_series else data(0.5, 0.5))


@settings(max_examples=100)
@given(
    values=st.lists(st.floats(-1e7, 1e7).map(lambda v: round(v, 2)), min_size=1, max_size=6),
    separator=st.sampled_from([",", ";", "\t", " ", "|"]),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "'")]),
    header=st.booleans(),
)
def test_written_numbers_come_back(saved, values, separator, marks, header):
    spelling = {ord("."): marks[0], ord(","): marks[1]}
    cells = [f"{value:,.2f}".translate(spelling) for value in values]
    cells = [f'"{cell}"' if separator in cell else cell for cell in cells]
    lines = [f"{row}{separator}{cell}" for row, cell in enumerate(cells)]
    with warnings.catch_warnings(action="ignore", category=fv.FvkitWarning):
        series = fv.read_series(saved("\n".join([f"t{separator}h"] * header + lines)))
    assert series.values.tolist() == values
