import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of other projects' data with known answers."""
    folder = os.environ.get("XLETKF_REFERENCE_DATA")
    if not folder:
        pytest.skip("XLETKF_REFERENCE_DATA is not set")
    return Path(folder)
