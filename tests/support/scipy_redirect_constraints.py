"""A pytest plugin that points scipy's trust-constr and SLSQP at `its.minimize`."""

import os

import scipy.optimize

import itrace_sparse as its

original = scipy.optimize.minimize
redirected = set()


def minimize(fun, x0, args=(), method=None, *others, **keywords):
    name = method.lower() if isinstance(method, str) else method
    if name in ("trust-constr", "slsqp") or (name is None and keywords.get("constraints")):
        redirected.add(os.environ["PYTEST_CURRENT_TEST"])
        if name == "trust-constr":  # its default, which its tests hold the result to
            keywords.setdefault("tol", 1e-8)
        result = its.minimize(fun, x0, args, method, *others, **keywords)
        if name == "trust-constr":  # whose own number for a success is 1, and for the limit of iterations 0
            result.status = int(result.success)
        return result
    return original(fun, x0, args, method, *others, **keywords)


scipy.optimize.minimize = minimize


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"tests that ran itrace: {len(redirected)}")
