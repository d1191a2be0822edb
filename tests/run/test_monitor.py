"""The result, the callback and the table."""

import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from helpers import laplacian, quadratic, rosenbrock
from numpy.testing import assert_array_equal
from scipy.optimize import rosen, rosen_der

import itrace_sparse as its
from itrace_sparse.run import monitor

SLOW = quadratic(laplacian(3000), np.ones(3000))  # its subproblems take hundreds of products


def test_result_and_history():
    result = its.solve(rosenbrock())
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.status is its.Status.SUCCESS
    assert result.fun == rosen(result.x)
    assert_array_equal(result.jac, rosen_der(result.x))
    assert {len(column) for column in result.history.values()} == {result.nit + 1}
    assert result.history["fun"][0] == pytest.approx(24.2)
    assert result.history["optimality"][-1] == result.optimality
    assert np.all(np.diff(result.history["time"]) >= 0)
    assert "history" in repr(result)


def test_callbacks():
    values = []

    def callback(intermediate_result):
        values.append(intermediate_result.fun)
        intermediate_result.x[:] = np.nan  # it is the callback's own
        if intermediate_result.nit == 3:
            raise StopIteration

    result = its.solve(rosenbrock(), callback=callback)
    assert (result.status, result.success) == (its.Status.CALLBACK_STOP, False)
    assert_array_equal(values, its.solve(rosenbrock()).history["fun"][1:4])


def test_silent_unless_asked(capsys):
    result = its.solve(rosenbrock())
    assert capsys.readouterr() == ("", "")
    its.solve(rosenbrock(), verbose=True)
    assert len(capsys.readouterr().out.split("\n\n")[0].splitlines()) == result.nit + 3


def test_live_progress_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stdout", Terminal())
    monkeypatch.setattr(monitor, "_SECONDS_PER_REFRESH", 0)
    its.solve(SLOW, preconditioner=None, verbose=True, maxhev=5)
    assert "4 products so far" in sys.stdout.getvalue()


def closed_stream():
    stream = io.StringIO()
    stream.close()
    return stream


def lost_reader(text):
    raise BrokenPipeError


@pytest.mark.parametrize("stream", [None, closed_stream(), SimpleNamespace(write=lost_reader)])
def test_a_table_that_nobody_can_read(stream, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream)
    assert its.solve(rosenbrock(), verbose=True).success


def test_a_stream_that_can_only_write(monkeypatch):
    written = []
    monkeypatch.setattr(sys, "stdout", SimpleNamespace(write=written.append))
    result = its.solve(rosenbrock(), verbose=True)
    assert len("".join(written).split("\n\n")[0].splitlines()) == result.nit + 3


def test_a_message_that_the_stream_cannot_encode(monkeypatch):
    def fail(x):
        raise its.EvaluationError("ρ < 0")

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    its.minimize(fail, [1.0], jac=fail, verbose=True)
    assert b"? < 0" in sys.stdout.buffer.getvalue()
