import os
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


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("FVKIT_PUBLIC_DATA")
    if not folder:
        pytest.skip("FVKIT_PUBLIC_DATA is not set")
    return Path(folder)
