"""Tables of numbers, for spreadsheets and for scripts."""

import csv
import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats
from fvkit.io._atomic import output_path, replacing

# Where a spreadsheet would see a formula, whichever separator its locale splits on.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


def write_csv(path: Any, columns: Mapping[str, ArrayLike]) -> None:
    """Write columns of one length, with every digit. NaN becomes an empty cell."""
    target = output_path(path, "path", (".csv",))
    line = io.StringIO()
    csv.writer(line).writerow(_FORMULA.sub(r"\1'", name) for name in columns)
    header = line.getvalue()
    table = np.column_stack([np.asarray(column, float) for column in columns.values()])
    with replacing(target) as file:
        # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
        file.write(header.encode("ascii" if header.isascii() else "utf-8-sig", "replace"))
        file.writelines(
            f"{','.join(map(repr, row.tolist())).replace('nan', '')}\r\n".encode() for row in table
        )


def components(fields: Mapping[str, Floats]) -> dict[str, Floats]:
    """A column for each scalar, and NAME_x and NAME_y for a vector."""
    columns: dict[str, Floats] = {}
    for name, values in fields.items():
        names = (f"{name}_x", f"{name}_y") if values.ndim > 1 else (name,)
        columns |= zip(names, np.atleast_2d(values.T), strict=False)
    return columns
