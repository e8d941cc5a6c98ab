"""Rivers, drains, evaporation and held cells, as blocks of the table of exchanges."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from fvkit._arguments import brief, first, sum_by
from fvkit._forcing.exchanges import Exchange
from fvkit._forcing.footprints import Footprint, footprint_of
from fvkit._forcing.time_data import Setting
from fvkit._intervals import When, whole_step
from fvkit.errors import InputError
from fvkit.fields import Field, Rules
from fvkit.groundwater import Drain, Evaporation, Fixed, River
from fvkit.mesh import Mesh

Stated = River | Drain | Evaporation | Fixed

_RESERVED = [
    "*",
    "source",
    "recharge",
    "decay",
    "from storage",
    "unsaturated zone",
    "head",
    "thickness",
    "velocity",
    "concentration",
    "rate",
    "u",
    "x",
    "y",
    "t",
]


def stated_exchanges(
    given: Any, mesh: Mesh, taken: Iterable[str], is_water: bool = True
) -> tuple[Exchange, ...]:
    """Check a model's `exchanges`. Each name is a field and an entry of the budget."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise InputError(
            f'exchanges must be a dict such as {{"river": fv.River(...)}}, not {brief(given)}.'
        )
    used, blocks = {*taken, *_RESERVED}, []
    for name, item in given.items():
        if not isinstance(item, Stated):
            raise InputError(
                f"exchanges[{name!r}] must be an fv.River, fv.Drain, fv.Evaporation or fv.Fixed, "
                f"not {brief(item)}."
            )
        if not isinstance(name, str) or not name or name in used or _is_side(mesh, name):
            raise InputError(
                f"An exchange cannot be called {brief(name)}: it needs a name that no field, well "
                "or part of the boundary has."
            )
        if isinstance(item, River | Fixed):
            Setting(item.concentration, f"The concentration of {name!r}")(0.0)
            if item.concentration and not is_water:
                raise InputError(f"{name!r} has a concentration, but brings no water here.")
        blocks.append(_block(name, item, mesh))
    held = np.concatenate([np.empty(0, int), *(block.cells for block in blocks if block.holds)])
    if (cell := first(sum_by(held, np.ones(len(held)), mesh.n_cells) > 1)) is not None:
        raise InputError(f"fv.Fixed holds {mesh._cell_at(cell)} twice. Give each cell one value.")
    return tuple(blocks)


def _is_side(mesh: Mesh, name: str) -> bool:
    faces = mesh.face_groups.get(name, np.empty(0, int))
    return mesh._face_map.subset(faces).any(mesh.face_cells[faces, 1] < 0)


def _block(name: str, item: Stated, mesh: Mesh) -> Exchange:
    links = footprint_of(item.where, mesh, f"exchanges[{name!r}]", isinstance(item, Fixed))
    block = partial(
        Exchange, name=name, cells=links.sites.indices, index_map=links.index_map, is_mapped=True
    )

    def datum(key: str, **rules: Any) -> Field:
        return links.bind(getattr(item, key), f"The {key} of {name!r}", Rules(**rules))

    data: tuple[Field, ...]
    if isinstance(item, Fixed):
        data = (datum("value"),)
        return block(outside=lambda t, u: data[0](t), holds=True, data=data)
    law: Any
    if isinstance(item, Evaporation):
        level, law = datum("surface"), _evaporated
        data = level, datum("rate", sign="non-negative"), datum("depth", sign="positive")
    elif isinstance(item, Drain):
        level, law = datum("level"), _drained
        data = level, datum("conductance", sign="non-negative")
    else:
        level, law = datum("stage"), _leaked
        data = level, datum("conductance", sign="non-negative")
        if item.bottom is not None:
            data += (datum("bottom"),)
    found = block(outside=lambda t, u: level(t), law=partial(law, links, data), data=data)
    if not any(field.variables for field in data):
        law(links, data, None, level())  # which checks them
    return found


def _leaked(links: Footprint, data: tuple[Field, ...], t: When, head: Any) -> Any:
    stage = data[0](t)
    if len(data) > 2:
        bottom = data[2](t)
        if (link := first(stage < bottom - 1e-12 * np.abs(bottom))) is not None:
            when = "" if t is None else f" at t = {float(t):.6g}"
            raise InputError(
                f"{data[0].name} is {stage[link]:.12g} in {links.sites.describe(link)}{when}, "
                f"which is below its bottom, {bottom[link]:.12g}."
            )
        head = np.where(head >= bottom, head, bottom)
    return links.sizes * data[1](t) * (stage - head)


def _drained(links: Footprint, data: tuple[Field, ...], t: When, head: Any) -> Any:
    level = data[0](t)
    return links.sizes * data[1](t) * np.where(head >= level, level - head, 0.0)


def _evaporated(links: Footprint, data: tuple[Field, ...], t: When, head: Any) -> Any:
    share = np.clip(1 - (data[0](t) - head) / data[2](t), 0.0, 1.0)
    return -links.sizes * data[1](whole_step(t)) * share
