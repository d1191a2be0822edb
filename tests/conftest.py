import gc
from pathlib import Path

import pytest
from hypothesis import settings

from itrace_sparse.linalg.jit import compiling_at_once

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Or the collector would walk thousands of tests again and again, most of all during compilation."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """So that a warm-up leaves no compilation to fall into a measurement of memory."""
    with compiling_at_once():
        yield


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder
