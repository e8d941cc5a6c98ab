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
    draft = path.with_name(f".fvkit-{secrets.token_hex(6)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
