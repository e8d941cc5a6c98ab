import os
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# No deadline, because the first example may have to compile a kernel.
settings.register_profile(
    "fvkit",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("fvkit")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: a long study, which runs only with --slow")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="a long study; run it with --slow"))


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("FVKIT_PUBLIC_DATA")
    if not folder:
        pytest.skip("FVKIT_PUBLIC_DATA is not set")
    return Path(folder)


@cache
def why_gmsh_cannot_load():
    """On a machine without the system libraries of the Gmsh wheel, the loader's own words."""
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError) as error:
        return str(error)
    return None


def skip_if_for_want_of_gmsh(report):
    if report.failed and (reason := why_gmsh_cannot_load()) and reason in str(report.longrepr):
        report.outcome = "skipped"
        report.longrepr = (report.nodeid, 0, f"Gmsh cannot load; see the README: {reason}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return skip_if_for_want_of_gmsh((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return skip_if_for_want_of_gmsh((yield))
