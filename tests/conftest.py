import os

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of hundreds of runs compiles the package again
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # tests run side by side

import pytest
from small_study import make_study


@pytest.fixture(scope="session")
def small_study(tmp_path_factory):
    """Shared between tests, which must not change its files."""
    return make_study(tmp_path_factory.mktemp("small_study"))
