"""The disk cache of kernels.

Numba checks only the file in which a kernel is written, but the machine code also holds constants
and kernels from other files. So its name here carries a digest of every file that it could hold.
"""

import hashlib
import pickle
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^\s*(?:from (fvkit[\w.]*) import (\([^)]*\)|.*)|import (fvkit.*))", re.M)


class _CheckedFiles(IndexDataCacheFile):
    """Files that are damaged, or cannot be written, count as missing."""

    prefilled: "_CheckedFiles | None" = None  # in a read-only folder, as in a container

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        with suppress(OSError):
            super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling fails in many ways
            checksum, content = super().load(key)
            if zlib.crc32(content) == checksum:
                stored_for, data = pickle.loads(content)
                return data if stored_for == key else None  # two writers may take one file name
        return self.prefilled and self.prefilled.load(key)

    def _load_index(self) -> Any:
        with suppress(Exception):
            return super()._load_index()
        return {}


class _ReadOnly:
    """Makes one of Numba's locators accept a folder that cannot be written."""

    def ensure_cache_path(self) -> None:
        pass


# Numba's first two choices are NUMBA_CACHE_DIR, and the folder beside the source.
_WRITABLE: list[Any] = CompileResultCacheImpl._locator_classes
_READ_ONLY: list[Any] = [type("Locator", (_ReadOnly, kind), {}) for kind in _WRITABLE[:2]]


class _Cache(FunctionCache):
    class _impl_class(CompileResultCacheImpl):
        _locator_classes = _WRITABLE + _READ_ONLY


def enable_cache(kernel: Any, function: Callable[..., Any]) -> bool:
    """Keep the compiled `function` on the disk, and say whether there is a folder for it."""
    try:
        files: Any = _Cache(function)
    except RuntimeError:
        return False
    name, source = files._impl.filename_base, function.__code__.co_filename
    # The digest stands for the file's date too, which a checkout changes for nothing.
    files._cache_file = _CheckedFiles(files.cache_path, name, None)
    preferred = next(filter(None, (k.from_function(function, source) for k in _READ_ONLY)), None)
    if preferred and preferred.get_cache_path() != files.cache_path:
        files._cache_file.prefilled = _CheckedFiles(preferred.get_cache_path(), name, None)
    kernel._cache = files
    return not isinstance(files._impl.locator, _ReadOnly)


@cache
def digest(file: Path) -> str:
    """Of the text of `file`, and of all of fvkit that it imports, directly or not."""
    return hashlib.sha256(b"".join(sorted(_scan(path)[0] for path in imported(file)))).hexdigest()


def imported(file: Path) -> set[Path]:
    """The `file`, and the modules of fvkit that it can reach."""
    found, waiting = {file}, [file]
    while waiting:
        new = _scan(waiting.pop())[1] - found
        found |= new
        waiting += new
    return found


@cache
def _scan(file: Path) -> tuple[bytes, frozenset[Path]]:
    """A file's digest, and the files that it imports by name."""
    try:
        text = file.read_bytes()
    except OSError:  # it was typed at a prompt, and Numba will not cache it
        return b"", frozenset()
    names = set()
    for package, members, modules in _IMPORT.findall(text):
        names |= {package, *(package + b"." + name for name in re.findall(rb"\w+", members))}
        names |= set(re.findall(rb"fvkit[\w.]*", modules))
    files = (_file_of(name.decode()) for name in names if name)
    return hashlib.sha256(text).digest(), frozenset(filter(None, files))


@cache
def _file_of(module: str) -> Path | None:
    path = _ROOT.joinpath(*module.split("."))
    return next((f for f in (path / "__init__.py", path.with_suffix(".py")) if f.is_file()), None)
