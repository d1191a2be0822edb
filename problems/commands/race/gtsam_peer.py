"""GTSAM on our pose graphs and bundle adjustments, with its own factors."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from itrace_sparse.arrays import Vector

from ...gallery.bundle import CAMERA_SIZE, POINT_SIZE, BundleAdjustment
from ...gallery.poses import PoseGraph
from ..closures import CONFIDENCE

_MOST_ITERATIONS = 1000
_SAME_COST = 1e-4
_FLIP = np.diag([1.0, -1.0, -1.0])  # GTSAM's cameras look along z, and BAL's against it

_Reader = Callable[[Any], Vector]  # from GTSAM's values to our unknowns


def _pose(row: Vector) -> Any:
    return gtsam.Pose2(*row) if row.size == 3 else gtsam.Pose3(gtsam.Rot3(row[6], *row[3:6]), row[:3])


def _values(poses: Vector) -> Any:
    values = gtsam.Values()
    for key, row in enumerate(poses):
        values.insert(key, _pose(row))
    return values


def _pose_graph(problem: PoseGraph) -> tuple[Any, Any, _Reader]:
    """The factors are the edges, then a prior on each fixed pose."""
    planar = problem.dimension == 2
    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
    prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3
    order = [0, 1, 2] if planar else [3, 4, 5, 0, 1, 2]  # in space, GTSAM puts the rotation first
    graph, values = gtsam.NonlinearFactorGraph(), _values(problem.start)
    weights = problem.weights[:, :, order]
    for (i, j), row, weight in zip(problem.edges.tolist(), problem.measured, weights, strict=True):
        graph.add(between(i, j, _pose(row), gtsam.noiseModel.Gaussian.Information(weight.T @ weight)))
    # A hard constraint would take GTSAM from Cholesky to its slower QR.
    tight = gtsam.noiseModel.Isotropic.Sigma(len(order), 1e-4 / np.abs(weights).max())
    for key in np.flatnonzero(problem.fixed).tolist():
        graph.add(prior(key, _pose(problem.start[key]), tight))

    def read(values: Any) -> Vector:
        if planar:
            return problem.unknowns(gtsam.utilities.extractPose2(values))
        rows = gtsam.utilities.extractPose3(values)
        quaternions = Rotation.from_matrix(rows[:, :9].reshape(-1, 3, 3)).as_quat()
        return problem.unknowns(np.hstack([rows[:, 9:], quaternions]))

    return graph, values, read


def _bundle(problem: BundleAdjustment) -> tuple[Any, Any, _Reader]:
    """The keys are the cameras' numbers, then the points'. What no observation names is left out."""
    first_point, split = problem.cameras, CAMERA_SIZE * problem.cameras
    seeing, seen = np.unique(problem.camera_of).tolist(), np.unique(problem.point_of).tolist()

    def parts(x: Vector) -> tuple[Vector, Vector]:
        return x[:split].reshape(-1, CAMERA_SIZE), x[split:].reshape(-1, POINT_SIZE)

    graph, values, (cameras, points) = gtsam.NonlinearFactorGraph(), gtsam.Values(), parts(problem.x0)
    for c in seeing:
        back = Rotation.from_rotvec(cameras[c, :3]).as_matrix().T
        pose = gtsam.Pose3(gtsam.Rot3(back @ _FLIP), -back @ cameras[c, 3:6])
        values.insert(c, gtsam.PinholeCameraCal3Bundler(pose, gtsam.Cal3Bundler(*cameras[c, 6:], 0, 0)))
    for p in seen:
        values.insertPoint3(first_point + p, points[p])
    unit, pixels = gtsam.noiseModel.Unit.Create(2), problem.observed * [1, -1]
    for c, p, pixel in zip(problem.camera_of.tolist(), problem.point_of.tolist(), pixels, strict=True):
        graph.add(gtsam.GeneralSFMFactorCal3Bundler(pixel, unit, c, first_point + p))

    def read(values: Any) -> Vector:
        x = problem.x0.copy()
        cameras, points = parts(x)
        for c in seeing:
            camera = values.atPinholeCameraCal3Bundler(c)
            turn, lens = _FLIP @ camera.pose().rotation().matrix().T, camera.calibration()
            shift = -turn @ camera.pose().translation()
            cameras[c] = *Rotation.from_matrix(turn).as_rotvec(), *shift, lens.fx(), lens.k1(), lens.k2()
        points[seen] = gtsam.utilities.extractPoint3(values)
        return x

    return graph, values, read


def _gauss_newton(graph: Any, values: Any) -> Any:
    parameters = gtsam.GaussNewtonParams()
    parameters.setMaxIterations(_MOST_ITERATIONS)
    return gtsam.GaussNewtonOptimizer(graph, values, parameters)


def _levenberg_marquardt(graph: Any, values: Any, parameters: Any = None) -> Any:
    parameters = parameters or gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(_MOST_ITERATIONS)
    return gtsam.LevenbergMarquardtOptimizer(graph, values, parameters)


def _scaled_levenberg_marquardt(graph: Any, values: Any) -> Any:
    return _levenberg_marquardt(graph, values, gtsam.LevenbergMarquardtParams.CeresDefaults())


def _run(start: Callable[[], Any], cost: float | None) -> tuple[Any, float, bool]:
    """The optimiser at its end, the seconds with those of the ordering, and whether it stopped by itself."""
    started = time.perf_counter()
    optimiser = start()
    if cost is None:
        optimiser.optimize()
    else:
        before = math.inf
        while optimiser.error() > cost and abs(before - optimiser.error()) > 1e-12 * optimiser.error():
            before = optimiser.error()
            optimiser.iterate()
            if optimiser.iterations() >= _MOST_ITERATIONS:
                break
    return optimiser, time.perf_counter() - started, optimiser.iterations() < _MOST_ITERATIONS


def solve(problem: BundleAdjustment | PoseGraph, cost: float | None) -> dict[str, Any]:
    """The outcome of the fastest method among those that end lowest."""
    methods: list[Callable[[Any, Any], Any]]
    if isinstance(problem, PoseGraph):
        (graph, values, read), methods = _pose_graph(problem), [_levenberg_marquardt, _gauss_newton]
    else:  # the free gauge leaves Gauss-Newton singular
        (graph, values, read), methods = _bundle(problem), [_scaled_levenberg_marquardt]
    runs = [_run(functools.partial(methods[0], graph, values), cost)]
    for method in methods[1:]:
        with contextlib.suppress(RuntimeError):  # an indeterminate system
            runs.append(_run(functools.partial(method, graph, values), cost))
    least = min(run[0].error() for run in runs)
    enough = cost if cost is not None and least <= cost else least * (1 + _SAME_COST)
    optimiser, seconds, stopped = min(
        (run for run in runs if run[0].error() <= enough), key=lambda run: run[1]
    )
    return {
        "seconds": seconds,
        "x": read(optimiser.values()),
        "iterations": optimiser.iterations(),
        "reached": stopped,
        "method": type(optimiser).__name__.removesuffix("Optimizer"),
        # Its edges take the logarithm of the whole motion, and it ignores a point behind a camera.
        "own_cost": optimiser.error(),
    }


def reject_outliers(problem: PoseGraph, damped: bool, superlinear: bool) -> dict[str, Any]:
    """Its graduated non-convexity, with the truncated loss on the closures alone."""
    (graph, values, read), edges = _pose_graph(problem), len(problem.edges)
    parameters = gtsam.GncLMParams() if damped else gtsam.GncGaussNewtonParams()
    parameters.setLossType(gtsam.GncLossType.TLS)
    if superlinear:
        parameters.setScheduler(gtsam.GncScheduler.SuperLinear)
    parameters.setKnownInliers([*np.flatnonzero(~problem.closures).tolist(), *range(edges, graph.size())])
    started = time.perf_counter()
    try:
        optimiser = (gtsam.GncLMOptimizer if damped else gtsam.GncGaussNewtonOptimizer)(
            graph, values, parameters
        )
        optimiser.setInlierCostThresholdsAtProbability(CONFIDENCE)
        found = optimiser.optimize()
    except RuntimeError:  # an indeterminate system
        if damped:
            raise
        return reject_outliers(problem, damped=True, superlinear=superlinear)
    return {
        "seconds": time.perf_counter() - started,
        "x": read(found),
        "reached": True,  # it does not tell
        "method": "LevenbergMarquardt" if damped else "GaussNewton",
        "rejected": optimiser.getWeights()[:edges] < 0.5,
    }


def nearest_minimiser(problem: PoseGraph, x: Vector) -> Vector:
    """Of its own cost."""
    (graph, _, read), parameters = _pose_graph(problem), gtsam.LevenbergMarquardtParams()
    parameters.setlambdaInitial(1e-10)
    parameters.setRelativeErrorTol(1e-12)
    parameters.setAbsoluteErrorTol(0.0)
    return read(_levenberg_marquardt(graph, _values(problem.poses(x)), parameters).optimize())


def marginals(problem: PoseGraph, x: Vector) -> tuple[float, Vector]:
    """The seconds for the covariance of every pose that is not fixed, and the blocks of their positions."""
    graph, values, keys = _pose_graph(problem)[0], _values(problem.poses(x)), np.flatnonzero(~problem.fixed)
    started = time.perf_counter()
    solver = gtsam.Marginals(graph, values)
    blocks = np.array([solver.marginalCovariance(key) for key in keys.tolist()])
    position = slice(0, 2) if problem.dimension == 2 else slice(3, 6)
    return time.perf_counter() - started, blocks[:, position, position]
