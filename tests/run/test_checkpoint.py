import errno
import json
import os
import shutil
import signal
import stat
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import assembled, rosenbrock, separable
from numpy.testing import assert_allclose, assert_array_equal
from routes import one_door
from snippets import ROOT

import itrace_problems
import itrace_sparse as its
from itrace_sparse.run import checkpoint


def assert_same_run(result, expected):
    assert_array_equal(result.x, expected.x)
    assert [result[k] for k in ("status", "nit", "nfev", "njev", "nhev")] == [
        expected[k] for k in ("status", "nit", "nfev", "njev", "nhev")
    ]
    for name in expected.history.keys() - {"time"}:
        assert_array_equal(result.history[name], expected.history[name])


def in_stages(run, path):
    """Resume after every single iteration, and once more after the end."""
    expected = run()
    for budget in range(expected.nit):
        assert run(checkpoint=path, maxiter=budget).nit == budget
    for _ in range(2):
        assert_same_run(run(checkpoint=path), expected)


@one_door
@pytest.mark.parametrize("options", [{}, {"parameters": its.Parameters.paper(2), "gtol": 1e-8}])
def test_resumed_run_ends_on_the_same_bits(route, options, tmp_path):
    in_stages(lambda **more: route(rosenbrock(offset=1e6), **options, **more), tmp_path / "run")


@pytest.mark.parametrize("metric", [None, 1e-3])
@pytest.mark.parametrize("kind", ["amg", "jacobi", "constant", "callable"])
def test_preconditioners_are_built_again_as_they_were(metric, kind, tmp_path):
    case = assembled("double-well", 24)
    choice = {"constant": its.AMG(case.hess(0 * case.x0 + 1)), "callable": its.AMG(case.hess)}.get(kind, kind)
    in_stages(lambda **more: its.solve(case, metric=metric, preconditioner=choice, **more), tmp_path / "run")


@pytest.mark.parametrize("preconditioner", ["auto", "block-jacobi", "amg", None])
def test_least_squares(preconditioner, tmp_path):
    case = itrace_problems.load("deblur", 12)
    options = {"preconditioner": preconditioner, "ftol": 1e-5}
    in_stages(
        lambda **more: its.least_squares(case.residuals, case.x0, case.jacobian, **options, **more),
        tmp_path / "run",
    )


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_exception_saves_the_last_iteration(error, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_WRITES", 1e9)
    case, calls = rosenbrock(), iter(range(12, -100, -1))
    fun = case.fun

    def failing(x):
        if next(calls) == 0:
            raise error
        return fun(x)

    case.fun = failing
    with pytest.raises(error) as caught:
        its.solve(case, checkpoint=tmp_path / "run")
    assert_array_equal(
        its.solve(case, checkpoint=tmp_path / "run", maxiter=0).x, caught.value.partial_result.x
    )
    assert_same_run(its.solve(case, checkpoint=tmp_path / "run"), its.solve(rosenbrock()))


def test_a_finished_run_goes_on_to_a_tighter_tolerance(tmp_path):
    loose = its.solve(rosenbrock(), gtol=1e-1, checkpoint=tmp_path / "run")
    tight = its.solve(rosenbrock(), gtol=1e-10, checkpoint=tmp_path / "run")
    assert tight.optimality <= 1e-10
    assert_array_equal(tight.history["time"][: loose.nit + 1], loose.history["time"])


def rewrite_header(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | changes
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("damage", "case", "options", "words"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-40]), rosenbrock(), {}, "cut short"),
        (lambda p: p.write_bytes(b""), rosenbrock(), {}, "cut short"),
        (lambda p: p.write_text("my notes"), rosenbrock(), {}, "no checkpoint"),
        (lambda p: rewrite_header(p, version=99), rosenbrock(), {}, "version 99"),
        (None, rosenbrock([0, 0, 0]), {}, "variables = 2, but this one has 3"),
        (None, rosenbrock(), {"method": "arc"}, "method = 'itrace'"),
        (None, rosenbrock(), {"metric": [1, 2]}, "has_metric"),
        (None, rosenbrock(scale=2), {}, "another problem"),
    ],
)
def test_a_wrong_file_is_refused_and_left_alone(damage, case, options, words, tmp_path):
    path = tmp_path / "run"
    its.solve(rosenbrock(), maxiter=3, checkpoint=path)
    if damage:
        damage(path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        its.solve(case, checkpoint=path, **options)
    assert path.read_bytes() == content


def test_no_damaged_byte_passes_unnoticed(tmp_path):
    path = tmp_path / "run"
    its.solve(rosenbrock(), maxiter=3, checkpoint=path)
    content, expected = path.read_bytes(), its.solve(rosenbrock(), maxiter=4)
    for place in np.random.default_rng(0).integers(len(content), size=300):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert_same_run(its.solve(rosenbrock(), maxiter=4, checkpoint=path), expected)
        except ValueError as error:
            assert "checkpoint" in str(error)


def test_an_unwritable_path_fails_at_the_start(tmp_path):
    with pytest.raises(OSError, match="folder must exist") as caught:
        its.solve(rosenbrock(), checkpoint=tmp_path / "missing" / "run")
    assert caught.value.partial_result.nit == 0


@pytest.mark.parametrize("version", [1, 2])
def test_stored_files_open_whole(version, tmp_path):
    """Each is five iterations on Rosenbrock's function, with preconditioner="jacobi". Never remake them."""
    path = shutil.copy(ROOT / "tests" / "data" / f"checkpoint-v{version}.npz", tmp_path)
    with np.load(path) as archive:
        saved = dict(archive)
    paused = its.solve(rosenbrock(), preconditioner="jacobi", checkpoint=path, maxiter=5)
    assert_array_equal(paused.x, saved["state.x"])
    result = its.solve(rosenbrock(), preconditioner="jacobi", checkpoint=path)
    assert result.success
    assert_allclose(result.x, 1)
    for key in (key for key in saved if key.startswith("history.")):
        assert_array_equal(result.history[key.removeprefix("history.")][:6], saved[key])


KILLED_RUNS = """
import os, sys, time
import itrace_sparse as its
from itrace_sparse.run import checkpoint
from snippets import ROOT
from helpers import assembled, rosenbrock

checkpoint._SECONDS_BETWEEN_WRITES = 0  # so that the run is mostly writing
its.solve(rosenbrock())
while sys.stdin.readline():
    if (child := os.fork()) == 0:
        print(os.getpid(), flush=True)
        its.solve(rosenbrock([-1.2] * 200), checkpoint=sys.argv[1])
        time.sleep(60)
        os._exit(0)
    os.waitpid(child, 0)
    print("gone", flush=True)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_twenty_kills_at_random_moments(tmp_path):

    path, case, rng = tmp_path / "run", rosenbrock([-1.2] * 200), np.random.default_rng(0)
    expected, iterations, during_writes = its.solve(case), set(), 0
    command = [sys.executable, "-c", KILLED_RUNS, str(path)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(command, cwd=ROOT / "tests" / "support", **pipes) as parent:
        for kill in range(200):
            parent.stdin.write("run\n")
            child = int(parent.stdout.readline())
            time.sleep(rng.uniform(0, 0.06))
            os.kill(child, signal.SIGKILL)
            assert parent.stdout.readline() == "gone\n"
            during_writes += path.with_name("run.partial").exists()
            if path.exists():
                copy = shutil.copy(path, tmp_path / "copy")
                iterations.add(its.solve(case, checkpoint=copy, maxiter=0).nit)
                assert_same_run(its.solve(case, checkpoint=copy), expected)
            if kill >= 19 and during_writes and len(iterations) > 5:
                break
    assert during_writes
    assert len(iterations) > 5


def tilted_wells(tilt, start, offset=1000.0):
    return separable(
        lambda x: offset + (x * x - 1) ** 2 + tilt * x,
        lambda x: 4 * x * (x * x - 1) + tilt,
        lambda x: 12 * x * x - 4,
        start,
    )


@pytest.mark.parametrize("maxiter", [0, 2, 100])
@pytest.mark.parametrize(("offset", "start"), [(0.0, -2), (1e3, -2), (1e12, -2), (1e3, -300)])
@pytest.mark.parametrize("tilt", [-0.1, 0.29])
def test_a_neighbours_file_is_refused(tilt, offset, start, maxiter, tmp_path):
    path = tmp_path / "run"
    first = its.solve(tilted_wells(0.3, start, offset), checkpoint=path, maxiter=maxiter)
    if first.optimality > 50:  # beside such a slope, the two differ as little as noise would make them
        tilt *= 1e3 * first.optimality
    content = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        its.solve(tilted_wells(tilt, 2, offset), checkpoint=path)
    assert path.read_bytes() == content


def test_a_fit_to_other_data_is_refused(tmp_path):
    t = np.linspace(0, 1, 50)

    def fit(rate):
        y = np.exp(rate * t) + 30 * np.cos(90 * t)
        return its.least_squares(lambda p: p[0] * np.exp(p[1] * t) - y, [1, 1], checkpoint=tmp_path / "run")

    fit(2.0)
    with pytest.raises(ValueError, match="another problem"):
        fit(2.02)


@pytest.mark.parametrize("name", ["fun", "jac"])
@pytest.mark.parametrize("preconditioner", [None, "jacobi"])
def test_a_file_from_where_f_fails_is_refused(name, preconditioner, tmp_path):
    options, case = {"checkpoint": tmp_path / "run", "preconditioner": preconditioner}, tilted_wells(0.3, 2)
    its.solve(tilted_wells(0.3, -2), **options)
    sound = getattr(case, name)
    setattr(case, name, lambda x: sound(x) * (1 if x[0] > 0 else np.nan))
    with pytest.raises(ValueError, match="another problem"):
        its.solve(case, **options)


@pytest.mark.parametrize("noise", [1e-12, 1e-6, 1e-2])
@pytest.mark.parametrize("maxiter", [0, 3, 40])
def test_a_noisy_simulation_resumes(noise, maxiter, tmp_path):
    for seed in range(5):
        rng, exact, case = np.random.default_rng(seed), rosenbrock(), rosenbrock()
        case.fun = lambda x, rng=rng, exact=exact: exact.fun(x) + noise * rng.normal()
        case.jac = lambda x, rng=rng, exact=exact: exact.jac(x) + noise * rng.normal(size=2)
        first = its.solve(case, checkpoint=tmp_path / str(seed), maxiter=maxiter)
        assert_array_equal(its.solve(case, checkpoint=tmp_path / str(seed), maxiter=0).x, first.x)


@pytest.mark.parametrize("tolerance", [1e-8, 1e-5, 1e-3])
@pytest.mark.parametrize("maxiter", [3, 40])
def test_a_warm_started_simulation_resumes(tolerance, maxiter, tmp_path):
    def simulation():
        exact, case, state = rosenbrock(), rosenbrock(), np.zeros(2)

        def relax(x):
            while np.abs(x - state).max() > tolerance:
                state[:] += 0.3 * (x - state)
            return state

        case.fun, case.jac = lambda x: exact.fun(relax(x)), lambda x: exact.jac(relax(x))
        return case

    first = its.solve(simulation(), checkpoint=tmp_path / "run", maxiter=maxiter)
    assert_array_equal(its.solve(simulation(), checkpoint=tmp_path / "run", maxiter=0).x, first.x)


@pytest.mark.parametrize(("module", "name"), [(np, "savez"), (os, "fsync"), (os, "replace")])
def test_a_failed_write_leaves_the_old_file_and_no_other(module, name, tmp_path, monkeypatch):
    def fail(*arguments, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "run"
    its.solve(rosenbrock(), maxiter=2, checkpoint=path)
    content = path.read_bytes()
    monkeypatch.setattr(module, name, fail)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    with pytest.raises(OSError, match="No space left"):
        its.solve(rosenbrock(), checkpoint=path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == content


@pytest.mark.skipif(os.name == "nt", reason="folders cannot be synced")
def test_a_rename_is_tried_again_and_then_synced(tmp_path, monkeypatch):
    events, replace = [], os.replace

    def busy(source, target):
        events.append("rename")
        if events.count("rename") < 3:
            raise PermissionError(errno.EACCES, "The file is in use")
        replace(source, target)

    its.solve(rosenbrock())  # numba renames files too
    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: events.append(stat.S_ISDIR(os.fstat(descriptor).st_mode))
    )
    its.solve(rosenbrock(), maxiter=0, checkpoint=tmp_path / "run")
    assert events == [False, "rename", "rename", "rename", True]
