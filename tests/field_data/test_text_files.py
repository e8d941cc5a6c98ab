import gzip

import pytest

import fvkit as fv
from fvkit.io._text import decode, read_bytes

WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", *WIDE])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_any_encoding_and_line_ending(encoding, ending):
    assert decode(f"débit €{ending}1{ending}".encode(encoding)) == "débit €\n1\n"


def test_a_named_code_page():
    assert decode("уровень".encode("cp1251"), encoding="cp1251") == "уровень"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (gzip.compress(b"1 2", mtime=0), None, "gzip"),
        (b"II*\0abc", None, "fv.read_raster"),
        (b"1 2\n3 \0\0\0", None, "line 2 has a zero byte"),
        ("12".encode("utf-16")[:-1], None, "not valid utf-16"),
        (b"1 2", "base64", "encoding must name a text encoding"),
    ],
)
def test_what_is_not_text_is_refused(data, encoding, message):
    with pytest.raises(fv.InputError, match=message):
        decode(data, encoding=encoding)


def test_paths_that_cannot_be_read(tmp_path, saved):
    for path, message in [
        (tmp_path / "absent", "no such file"),
        (tmp_path, "is a folder"),
        (saved("12345"), "limit is 4"),
        (saved("12345") / "below", "Cannot read the mesh file"),
        (7, "must be a str or a Path"),
    ]:
        with pytest.raises(fv.InputError, match=message):
            read_bytes(path, "mesh", limit=4)
