"""Abaqus and CalculiX input: nodes, elements, sets and surfaces, flat or as placed parts."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.errors import MeshError
from fvkit.io.meshes._abaqus_cards import Card, read_cards
from fvkit.io.meshes._cursor import NO_MESH, REMEDY, node_places, places_of
from fvkit.mesh._assembly import MAX_CELLS, Ragged
from fvkit.mesh._elements.elements import Elements, Group, solid_error, stacked

_CELL = re.compile(
    r"(?:CPS|CPEG?|CG?AX|(?:DCC?|AC|EMC|COH)(?:2D|AX)|D?S|STRI|(?:SF)?M3D|R3D)([34689])\w*"
)
_LINE = re.compile(r"T[23]D\w+|B[23]\d\w*|PIPE\w+|RB?2D2|RB3D2|(?:R|D?S|M)AX\w+|(?:DC|AC)1D\w+")
_SOLID = re.compile(r"[A-Z]*(?:C|COH|GK|CIN)3D\w+|SC\d\w*|CCL\w+")
_NOT_GEOMETRY = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "GAP", "HEATCAP", "DCOUP")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
# Each instance numbers from 1, so a tag here is its number plus a multiple of this.
_STRIDE = 2**32


@dataclass(eq=False)
class _Model:
    """What has been read so far. Names are not case-sensitive, so keys are in capitals."""

    instances: dict[str, int] = field(default_factory=lambda: {"": 0})
    nodes: list[tuple[Indices, Floats]] = field(default_factory=list)
    elements: list[tuple[Indices, Indices]] = field(default_factory=list)
    sets: dict[tuple[str, str, str], Indices] = field(default_factory=dict)  # kind, instance, name
    public: dict[tuple[str, str, str], str] = field(default_factory=dict)  # as first spelt
    sides: list[tuple[str, Indices, int]] = field(default_factory=list)  # surface, elements, side


def read_abaqus(data: bytes, folder: Path) -> Elements:
    """Read the mesh. Element sets, surfaces and node sets become groups."""
    model = _Model()
    for instance, placement, cards in _scopes(read_cards(data, folder)):
        first = len(model.nodes)
        model.instances.setdefault(instance, len(model.instances) * _STRIDE)
        for card in cards:
            try:
                _read_card(card, instance, model)
            except MeshError as error:
                raise MeshError(f"Under *{card.keyword} on line {card.line}: {error}") from None
        model.nodes[first:] = [(tags, _placed(xyz, placement)) for tags, xyz in model.nodes[first:]]
    return _elements(model)


def _scopes(cards: list[Card]) -> list[tuple[str, Floats, list[Card]]]:
    """List each instance with its placement and its cards, then the cards outside any part."""
    parts: dict[str, list[Card]] = {}
    outside: list[Card] = []
    scopes, current = [], outside
    for card in cards:
        name = card.options.get("NAME", "").upper()
        if card.keyword == "PART":
            current = parts[name] = []
        elif card.keyword == "INSTANCE":
            if (part := card.options.get("PART", "").upper()) not in parts:
                raise MeshError(f"Line {card.line}: there is no part {part!r}. {REMEDY}")
            current = list(parts[part])
            cursor = card.numbers()
            scopes.append((name, cursor.floats(cursor.words_before(len(card.rows))), current))
        elif card.keyword in ("END PART", "END INSTANCE"):
            current = outside
        else:
            current.append(card)
    if current is not outside:
        raise MeshError(f"A part or an instance has no *End line. {REMEDY}")
    unmoved = np.empty(0)
    return [*(scopes or [(name, unmoved, parts[name]) for name in parts]), ("", unmoved, outside)]


def _placed(points: Floats, placement: Floats) -> Floats:
    """Apply a translation, then a rotation in degrees about the axis through two points."""
    from scipy.spatial.transform import Rotation

    numbers = np.pad(placement[:10], (0, 10 - len(placement[:10])))
    if not (np.abs(numbers) < 1e100).all():
        raise MeshError(f"The position of an instance is not valid: {placement}.")
    shift, start, end = numbers[:9].reshape(3, 3)
    if not numbers[9] or not (length := np.linalg.norm(end - start)):
        return points + shift
    turn = Rotation.from_rotvec((end - start) / length * numbers[9], degrees=True)
    return turn.apply(points + shift - start) + start


def _read_card(card: Card, instance: str, model: _Model) -> None:
    base = model.instances[instance]
    match card.keyword:
        case "NODE":
            tags, points = _nodes(card)
            model.nodes.append((tags + base, points))
            _add_to_set(card, "NSET", instance, tags + base, model)
        case "ELEMENT" if not card.option("TYPE").upper().startswith(_NOT_GEOMETRY):
            tags, corners = _element_rows(card)
            model.elements.append((tags + base, corners + base))
            _add_to_set(card, "ELSET", instance, tags + base, model)
        case "NSET" | "ELSET" as kind:
            owner = card.options.get("INSTANCE", instance).upper()
            _add_to_set(card, kind, instance, _set_rows(card, owner, model), model)
        case "SURFACE" if card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for row in card.rows.splitlines():
                words = Card("", {}, row, card.line).words()
                if len(words) == 2 and re.fullmatch(r"[SE][1-4]", words[1].upper()):
                    tags = _members(words[0], "ELSET", instance, model)
                    model.sides.append((card.option("NAME"), tags, int(words[1][1]) - 1))
        case keyword if keyword in _GENERATORS and card.rows.strip():
            raise MeshError("this keyword is not read. Export the mesh with every node listed.")


def _nodes(card: Card) -> tuple[Indices, Floats]:
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise MeshError("only rectangular coordinates are read. Export the mesh with those.")
    # An empty field, like a missing one, is zero.
    cursor = Card("", {}, re.sub(rb",(?=[ \t]*,)", b",0", card.rows), card.line).numbers()
    widths = cursor.words_per_line(len(cursor.data))
    values, starts = cursor.floats(widths.sum()), np.cumsum(widths) - widths
    points = np.zeros((len(widths), 3))
    for axis in range(3):
        given = widths > axis + 1
        points[given, axis] = values[starts[given] + axis + 1]
    return cursor.whole(values[starts]), points


def _element_rows(card: Card) -> tuple[Indices, Indices]:
    kind = card.option("TYPE").upper()
    if _SOLID.fullmatch(kind):
        raise solid_error(f"{kind} elements")
    cursor = card.numbers()
    if cell := _CELL.fullmatch(kind):
        width = 1 + int(cell[1])
        corners = [1, 2, 3] if cell[1] in "36" else [1, 2, 3, 4]
    elif _LINE.fullmatch(kind):
        width = int(cursor.words_per_line(len(card.rows)).max(initial=3))
        # The middle node of a line is between its ends. A beam may add one to orient itself.
        corners = [1, min(width - 1, 3 if re.match(r"(B|PIPE)\d2|.*D3|.*AX2", kind) else 2)]
    else:
        raise MeshError(f"elements of type {kind} are not read. Export them as CPS3 or CPS4.")
    values = cursor.integers(cursor.words_before(len(card.rows)))
    if len(values) % width:
        raise MeshError(f"each {kind} element needs a number and {width - 1} nodes. {REMEDY}")
    rows = values.reshape(-1, width)
    return rows[:, 0], rows[:, corners]


def _set_rows(card: Card, instance: str, model: _Model) -> Indices:
    if instance not in model.instances:
        raise MeshError(f"there is no instance {instance!r}.")
    cursor, parts = card.numbers(), []
    if re.search(rb"[A-Za-z]", card.rows):
        parts = [_members(word, card.keyword, instance, model) for word in card.words()]
    elif "GENERATE" in card.options:
        room = MAX_CELLS
        for width in cursor.words_per_line(len(card.rows)):
            first, last, step = [*cursor.integers(width).tolist(), 1, 1][:3]
            if step < 1 or (room := room - max(0, last - first) // step) < 0:
                raise cursor.error(f"{first} to {last} in steps of {step} is not a valid range")
            parts.append(np.arange(first, last + 1, step) + model.instances[instance])
    else:
        parts = [cursor.integers(cursor.words_before(len(card.rows))) + model.instances[instance]]
    return np.concatenate([np.empty(0, np.int64), *parts])


def _members(word: str, kind: str, instance: str, model: _Model) -> Indices:
    """The tags that a number or the name of a set stands for, either with its instance or not."""
    owner, dot, name = word.upper().partition(".")
    if not dot or owner not in model.instances:
        owner, name = instance, word.upper()
    if re.fullmatch(r"[0-9]{1,9}", name):
        return np.array([int(name) + model.instances[owner]])
    if (kind, owner, name) not in model.sets:
        raise MeshError(f"there is no set {word!r}. Define it before it is used.")
    return model.sets[kind, owner, name]


def _add_to_set(card: Card, kind: str, instance: str, tags: Indices, model: _Model) -> None:
    if name := card.options.get(kind):
        key = kind, instance, name.upper()
        model.sets[key] = np.union1d(model.sets[key], tags) if key in model.sets else tags
        if "INTERNAL" not in card.options:
            model.public.setdefault(key, name)


def _elements(model: _Model) -> Elements:
    if not model.nodes or not model.elements:
        raise MeshError(f"The file has no {'*Element' if model.nodes else '*Node'}. {NO_MESH}")
    node_tags, points = map(np.concatenate, zip(*model.nodes, strict=True))
    tags = np.concatenate([tags for tags, _ in model.elements])
    listed = stacked(corners for _, corners in model.elements)
    listed = Ragged(listed.offsets, node_places(listed.vertices, node_tags))
    groups: dict[str, list[Group]] = {"ELSET": [], "NSET": []}
    for key, name in model.public.items():
        places = places_of(model.sets[key], tags if key[0] == "ELSET" else node_tags)
        groups[key[0]].append((name, places[places >= 0]))
    lines, n = [], len(tags)
    for name, members, side in model.sides:
        cells = places_of(members, tags)
        starts, ends = listed.offsets[cells[cells >= 0]], listed.offsets[cells[cells >= 0] + 1]
        places = starts[:, None] + (side + np.arange(2)) % (ends - starts)[:, None]
        lines.append(listed.vertices[places])
        groups["ELSET"].append((name, n + np.arange(len(places))))
        n += len(places)
    return Elements(points, stacked([listed, *lines]), groups["ELSET"], point_groups=groups["NSET"])
