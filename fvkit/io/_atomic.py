"""Files that are either whole or as they were."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from fvkit._arguments import brief
from fvkit.errors import InputError


def output_path(path: Any, name: str, suffixes: tuple[str, ...]) -> Path:
    """Check the name of a file that is to be written."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in suffixes:
        raise InputError(
            f"{name} must be a file name that ends in {' or '.join(suffixes)}, not {brief(path)}."
        )
    return Path(path).expanduser()


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` once it is complete. Folders are made.

    A `durable` file is on the disk before it takes that place, so it outlasts a power cut too.
    """
    with drafting(path, ".part") as draft, draft.open("xb") as file:
        yield file
        if durable:
            file.flush()
            os.fsync(file.fileno())


@contextmanager
def drafting(path: Path, suffix: str | None = None) -> Iterator[Path]:
    """As `replacing`, but give the new file's name, for a library that opens files itself."""
    draft = path.absolute().with_name(f".fvkit-{secrets.token_hex(6)}{suffix or path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
