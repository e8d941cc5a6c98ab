import socket

import pytest

for module in ("netCDF4", "pandas", "pyogrio", "pyproj", "rasterio", "xarray"):
    pytest.importorskip(module)


@pytest.fixture
def address(monkeypatch):
    """The URL of a port on this machine, to which nothing may connect during the test."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
