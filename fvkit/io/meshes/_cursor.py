"""Reading words and long runs of numbers from the bytes of a file, as text or binary."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, brief
from fvkit._jit.compiler import compiled
from fvkit.errors import MeshError
from fvkit.io.meshes import _digits

_WORD = re.compile(rb"[^\0- ]+")
_LINE = re.compile(rb"[^\n]*\n?")
_NUMBER = rb"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|nan|inf(?:inity)?)(?!\S)"
_NUMBERS = re.compile(rb"(?:\s*+%s)*+\s*" % _NUMBER, re.IGNORECASE)
# Fortran writes exponents with a D, and some locales write decimal commas.
_PLAIN = bytes.maketrans(b"dD,", b"ee.")

REMEDY = "The file is cut short or damaged; save or copy it again."
NO_MESH = "It holds something other than a whole mesh, or was saved before meshing or cut short."


@dataclass(eq=False)
class Cursor:
    """A place in a file. Each read checks that the file holds as much before it takes memory."""

    data: bytes
    at: int = 0
    byte_order: str = ""  # "<" or ">" where numbers are binary

    def error(self, problem: str, remedy: str = REMEDY) -> MeshError:
        """Make an error that says where the cursor is."""
        line = self.data.count(b"\n", 0, self.at) + 1
        where = f"Byte {self.at}" if self.byte_order else f"Line {line}"
        return MeshError(f"{where}: {problem}. {remedy}")

    def peek(self) -> bytes:
        """The next word, or nothing at the end of the file."""
        match = _WORD.search(self.data, self.at)
        return match[0] if match else b""

    def word(self) -> bytes:
        match = _WORD.search(self.data, self.at)
        self.at = match.end() if match else len(self.data)
        return match[0] if match else b""

    def rest_of_line(self) -> bytes:
        match = _LINE.match(self.data, self.at)
        assert match
        self.at = match.end()
        return match[0].strip()

    def line(self) -> bytes:
        """The next line that is not blank."""
        word = self.word()
        self.at -= len(word)
        return self.rest_of_line()

    def expect(self, keyword: bytes) -> None:
        if (word := self.word()).lower() != keyword.lower():
            found = shown(word) if word else "the end of the file"
            raise self.error(f"expected {keyword.decode()} but found {found}")

    def count(self, kind: str = "i4") -> int:
        """Read a number of things, of which the rest of the file must have room for each."""
        value = self.integer(kind)
        if not 0 <= value <= len(self.data) - self.at:
            raise self.error(f"the header claims {value:,} entries, which the file cannot hold")
        return value

    def integer(self, kind: str = "i4") -> int:
        return int(self.integers(1, kind)[0])

    def integers(self, n: int, kind: str = "i4") -> Indices:
        if self.byte_order:
            return self._binary(n, self.byte_order + kind).astype(np.int64)
        self._check_room(n, 1)
        values = np.empty(n, np.int64)
        used, found = _digits.parse_integers(self._bytes[self.at :], values)
        if found < n:  # a number such as 1.0e+00, or a fault that needs naming
            return self.whole(self.floats(n))
        self.at += used
        return values

    def integers_before(self, end: int) -> Indices:
        """Read all the integers up to a place, which take four bytes each if they are binary."""
        if self.byte_order:
            return self.integers((end - self.at) // 4)
        # Room that is never written costs no memory, and it saves counting the words first.
        values = np.empty((end - self.at) // 2 + 1, np.int64)
        used, found = _digits.parse_integers(self._bytes[self.at : end], values)
        if found < 0 or self.at + used == end:  # in that case the last word may run on
            return self.integers(self.words_before(end))
        self.at += used
        return values[:found]

    def floats(self, n: int, kind: str = "f8") -> Floats:
        if self.byte_order:
            return as_floats(self._binary(n, self.byte_order + kind))
        self._check_room(n, 1)
        values = np.empty(n)
        for room in (64 * int(n) + 64, len(self.data)):  # few blocks need the rest of the file
            text = self._bytes[self.at : self.at + room]
            others = np.empty(len(text) + 1, np.uint8)
            used, found, copied = _digits.parse_short_decimals(text, values, others)
            if used < len(text) or self.at + used == len(self.data):
                break
        end, values, others = self.at + used, values[:found], others[:copied]
        missing = np.isnan(values)
        # The last 0 shows that NumPy did not stop early.
        try:
            rest = np.fromstring(others.tobytes().translate(_PLAIN) + b"0", sep=" ")
        except (ValueError, DeprecationWarning):
            rest = np.empty(0)
        if len(rest) != np.count_nonzero(missing) + 1:
            match = _NUMBERS.match(self.data[self.at : end].translate(_PLAIN))
            self.at += match.end() if match else 0
            raise self.error(f"expected a number but found {shown(self.peek())}")
        self.at = end
        if found < n:
            raise self.error(f"the file ends after {found:,} of {n:,} numbers")
        values[missing] = rest[:-1]
        return values

    def numbers(self, n: int, kind: str) -> NDArray[Any]:
        """Read an array of data. Integers that are too long for us, such as keys, are rounded."""
        if kind[0] == "f":
            return self.floats(n, kind)
        start = self.at
        try:
            return self.integers(n, kind)
        except MeshError:
            self.at = start
            if not (np.floor(values := self.floats(n, kind)) == values).all():
                raise
            return values

    def records(self, n: int, *fields: tuple[str, int]) -> list[NDArray[Any]]:
        """Read n rows made of (kind, width) fields, and return an (n, width) array for each."""
        widths = [width for _, width in fields]
        if self.byte_order:
            layout = [("", self.byte_order + kind, (width,)) for kind, width in fields]
            rows = self._binary(n, layout)
            parts = [rows[name] for name in rows.dtype.names or ()]
        else:
            has_floats = any(kind[0] == "f" for kind, _ in fields)
            flat = (self.floats if has_floats else self.integers)(n * sum(widths))
            parts = np.split(flat.reshape(n, sum(widths)), np.cumsum(widths)[:-1], axis=1)
        return [
            as_floats(part) if kind[0] == "f" else self.whole(part)
            for part, (kind, _) in zip(parts, fields, strict=True)
        ]

    def whole(self, values: NDArray[Any]) -> Indices:
        """Return numbers that were just read as integers."""
        try:
            return as_integers(values)
        except MeshError as error:
            raise self.error("the block that ends here is not valid", str(error)) from None

    def find(self, pattern: bytes) -> int:
        """The place of the next match of a regular expression, or the end of the file."""
        match = re.compile(pattern).search(self.data, self.at)
        return match.start() if match else len(self.data)

    def words_before(self, end: int) -> int:
        return _digits.count_words(self._bytes[self.at : end])

    def words_per_line(self, end: int) -> Indices:
        """How many words each line before `end` has, blank lines apart."""
        counts = np.zeros(self.data.count(b"\n", self.at, end) + 1, np.int64)
        return counts[: _digits.count_words_per_line(self._bytes[self.at : end], counts)]

    @property
    def _bytes(self) -> NDArray[np.uint8]:
        return np.frombuffer(self.data, np.uint8)

    def _binary(self, n: int, layout: Any) -> NDArray[Any]:
        dtype = np.dtype(layout)
        self._check_room(n, dtype.itemsize)
        values = np.frombuffer(self.data, dtype, n, self.at)
        self.at += values.nbytes
        return values

    def _check_room(self, n: int, size: int) -> None:
        if not 0 <= int(n) * size <= len(self.data) - self.at:
            raise self.error(f"the file ends before the {n:,} values that should follow")


def as_floats(values: NDArray[Any]) -> Floats:
    """Convert to double precision, quietly even where the bits are a signalling NaN."""
    with np.errstate(invalid="ignore"):
        return values.astype(float)


def as_integers(values: NDArray[Any]) -> Indices:
    """Convert numbers that must be whole."""
    if values.dtype.kind == "f":
        values = as_floats(values)
        with np.errstate(invalid="ignore"):
            wrong = (np.floor(values) != values) | (np.abs(values) > 2**53)
        if wrong.any():
            raise MeshError(f"{values[wrong][0]} stands where a whole number is needed. {REMEDY}")
    return values.astype(np.int64)


def shown(word: bytes) -> str:
    """Format a word of a file for a message."""
    return brief(word[:80].decode(errors="replace"))


def places_of(wanted: Indices, tags: Indices) -> Indices:
    """Return the place of each `wanted` tag among `tags`, or -1."""
    if len(tags) == 0 or wanted.size == 0:
        return np.full(wanted.shape, -1)
    highest = max(tags.max(), wanted.max())
    if min(tags.min(), wanted.min()) >= 0 and highest < 8 * len(tags):
        table = np.full(highest + 1, -1, np.int32)
        table[tags] = np.arange(len(tags), dtype=np.int32)
        return table.take(wanted)
    order = np.argsort(tags, kind="stable")
    found = order[np.searchsorted(tags, wanted, "right", sorter=order) - 1]
    return np.where(tags[found] == wanted, found, -1)


def node_places(wanted: Indices, tags: Indices) -> Indices:
    """Return the place of each `wanted` node, all of which must exist."""
    places = places_of(wanted, tags)
    if (unknown := places < 0).any():
        raise MeshError(f"Node {wanted[unknown][0]} is used but never defined. {REMEDY}")
    return places


@compiled
def counted_rows(values: Indices, n: int, shortest: int) -> Indices:
    """Return where n rows start that each begin with their length; fewer if they run out."""
    starts = np.empty(min(n, len(values)), np.int64)
    at = 0
    for row in range(len(starts)):
        if at >= len(values) or not shortest <= values[at] < len(values) - at:
            return starts[:row]
        starts[row] = at + 1
        at += values[at] + 1
    return starts
