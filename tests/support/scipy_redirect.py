"""A pytest plugin that keeps scipy's tests of trust-krylov, and points that method at `its.itrace`."""

import inspect
import os

import scipy.optimize

import itrace_sparse as its

original = scipy.optimize.minimize
redirected = set()


def minimize(fun, x0, args=(), method=None, *others, **keywords):
    if method == "trust-krylov":
        redirected.add(os.environ["PYTEST_CURRENT_TEST"])
        method = its.itrace
    return original(fun, x0, args, method, *others, **keywords)


scipy.optimize.minimize = minimize


def concerns_trust_krylov(item):
    if hasattr(item, "callspec") and "method" in item.callspec.params:
        return item.callspec.params["method"] == "trust-krylov"
    return "trust-krylov" in inspect.getsource(item.function)


def pytest_collection_modifyitems(items):
    items[:] = filter(concerns_trust_krylov, items)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"tests that ran itrace: {len(redirected)}")
