"""A pytest plugin that keeps scipy's tests of trf, and points them at `compat.least_squares`."""

import scipy.optimize

from itrace_sparse import compat

scipy.optimize.least_squares = compat.least_squares


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if item.cls is None or item.cls.__name__ == "TestTRF"]
