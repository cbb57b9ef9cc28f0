import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds azt1d/, d1namo/ and adolescents/."""
    folder = os.environ.get("BGFORECAST_REAL_DATA")
    if not folder:
        pytest.skip("BGFORECAST_REAL_DATA is not set")
    return Path(folder)
