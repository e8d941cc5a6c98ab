"""Groups from the arrays in which formats without names mark their elements."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Indices
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import Group, by_value

# What meshers and converters call their markers, in small letters and without punctuation.
_MARKER = re.compile(
    r"gmshphysical|cellentityids|nametoread|meditref|su2tag|netgenindex|nastranref|avsucdmaterial"
    r"|(cell|facet|mesh|boundary)?"
    r"(mat|material|region|subdomain|zone|physical|marker|tag|label|ref|attribute)s?(ids?)?"
)
_BOOKKEEPING = re.compile(r"gmsh.*|vtk.*|avtghost.*|.*(partition|rank|processor).*")
# An integer array with an unknown name and more values than this is data, not a marker.
_MOST_MARKERS = 256


def marked_groups(markers: Indices, corners: Ragged) -> list[Group]:
    """Make a group of each marker. Zero is no marker, except on some cells among marked ones."""
    is_cell = np.diff(corners.offsets) > 2
    counts = markers > 0
    if (counts & is_cell).any():
        counts |= is_cell & (markers == 0)
    return [(str(tag), rows) for tag, rows in by_value(np.where(counts, markers, -1)) if tag >= 0]


def groups_in(arrays: Mapping[str, NDArray[Any]], corners: Ragged) -> list[Group]:
    """Make groups from the array that is named like a marker, or else the only integer one."""
    # fvkit's own output flags each group of cells in an array.
    if flags := [name for name in arrays if name.startswith("group:") and arrays[name].ndim == 1]:
        return [(name.removeprefix("group:"), np.flatnonzero(arrays[name])) for name in flags]
    named, others = [], []
    for name, values in arrays.items():
        key = re.sub(r"[\W_]", "", name).lower()
        if values.ndim != 1 or not ((np.abs(values) < 2**31) & (np.floor(values) == values)).all():
            continue
        if _MARKER.fullmatch(key):
            named.append((key, values))
        elif values.dtype.kind in "iu" and not _BOOKKEEPING.fullmatch(key):
            others.append((key, values))
    if not named and (len(others) != 1 or len(np.unique(others[0][1])) > _MOST_MARKERS):
        return []
    key, values = (named or others)[0]
    groups = marked_groups(values.astype(np.int64), corners)
    return [group for group in groups if (key, group[0]) != ("gmshphysical", "0")]


def with_names(groups: list[Group], corners: Ragged, names: Mapping[str, Any]) -> list[Group]:
    """Rename numbered groups by a table from name to (tag, dimension), as meshio keeps Gmsh's."""
    table = {
        (str(int(entry[0])), int(entry[1])): name
        for name, entry in names.items()
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu"
    }
    dims = np.minimum(np.diff(corners.offsets) - 1, 2)
    return [
        (table.get((tag, dim), tag), rows[places])
        for tag, rows in groups
        for dim, places in by_value(dims[rows])
    ]
