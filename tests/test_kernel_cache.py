"""A kernel is loaded from the disk only if it is whole, and nothing that it holds has changed."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fvkit
from fvkit._jit.cache import imported

PACKAGE = Path(fvkit.__file__).parent
FILES = {
    "far/__init__.py": "",
    "far/constants.py": "FACTOR = 2\n",
    "between.py": "from fvkit.far import (\n    constants,\n)\nSCALE = constants.FACTOR\n",
    "unrelated.py": "",
    "kernel.py": (
        "from fvkit._jit.compiler import compiled\nfrom fvkit.between import SCALE\n"
        "@compiled\ndef scaled(x):\n    return SCALE * x\n"
    ),
}
RUN = "from fvkit.kernel import scaled as f; print(f(1), len(f.stats.cache_hits))"
NO_ROOM = (
    "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
    "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); "
)


@pytest.fixture
def package(tmp_path):
    copy = tmp_path / "fvkit"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for name, text in (FILES | {"__init__.py": ""}).items():
        (copy / name).parent.mkdir(exist_ok=True)
        (copy / name).write_text(text)
    return copy


def run(package, before=""):
    """The kernel's factor, and whether it came from the disk."""
    folder = package.parent
    done = subprocess.run(
        [sys.executable, "-B", "-c", before + RUN],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return tuple(map(int, done.stdout.split()))


def test_a_constant_two_imports_away_invalidates_a_kernel_and_another_file_does_not(package):
    assert run(package) == (2, 0)
    (package / "unrelated.py").write_text("FACTOR = 5\n")
    assert run(package) == (2, 1)
    (package / "far/constants.py").write_text("FACTOR = 3\n")
    assert run(package) == (3, 0)


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_full_or_damaged_cache_means_compiling_again(package):
    assert run(package, NO_ROOM) == (2, 0)
    assert run(package) == (2, 0)
    (code,) = package.parent.rglob("*.nbc")
    whole = code.read_bytes()
    code.write_bytes(whole[:600] + bytes(400) + whole[1000:])
    assert run(package) == (2, 0)
    min(package.parent.rglob("*.nbi")).write_bytes(b"")
    assert [run(package), run(package)] == [(2, 0), (2, 1)]


def test_the_cache_sees_every_import_of_the_package():
    checked = 0
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fvkit"):
                path = PACKAGE.parent.joinpath(*node.module.split("."))
                assert {path.with_suffix(".py"), path / "__init__.py"} & imported(file)
                checked += 1
    assert checked > 500


def test_a_kernel_that_is_loaded_for_the_sake_of_its_caller_can_itself_be_called(package):
    (package / "caller.py").write_text(
        "from fvkit._jit.compiler import compiled, no_refcount\nfrom fvkit.kernel import scaled\n"
        "@no_refcount\ndef inner(x):\n    return max(scaled(x), 0)\n"
        "@compiled\ndef outer(x):\n    return inner(x) + 1\n"
    )
    assert run(package) == (2, 0)
    assert run(package, "from fvkit.caller import outer; print(outer(5)); ") == (11, 2, 1)


@pytest.mark.parametrize("unwritable", ["kernels", ""])
def test_kernels_are_loaded_from_a_folder_that_has_become_read_only(package, unwritable):
    read_only = (
        "import tempfile\nmake = tempfile.TemporaryFile\n"
        f"tempfile.TemporaryFile = lambda dir: open('/') if {unwritable!r} in dir else make()\n"
    )
    assert run(package) == (2, 0)
    assert run(package, read_only) == (2, 1)
