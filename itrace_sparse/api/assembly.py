"""From a problem and its completed options to the parts of a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Vector, as_start
from ..linalg.box import Box
from ..linalg.distributed import DistributedSpace
from ..linalg.metric import InnerProduct, Weights, inner_product, on_face
from ..linalg.space import VectorSpace
from ..linalg.threads import Team
from ..methods.arc import CubicRegularization
from ..methods.base import Method
from ..methods.bounded import BentSteps
from ..methods.damped_rules import DampedRules
from ..methods.default_rules import DefaultRules
from ..methods.itrace import ITrace
from ..methods.paper_rules import PaperRules
from ..methods.parameters import with_wide_defaults
from ..objectives.approximations import QuasiNewton
from ..objectives.jacobians import DenseJacobian, Jacobian
from ..objectives.oracle import Oracle
from ..objectives.reduced_oracle import oracle_for
from ..objectives.residual_oracle import ResidualOracle
from ..objectives.residuals import ResidualProblem
from ..objectives.scaling import FitScaling, Scaling
from ..preconditioners.automatic import Automatic
from ..preconditioners.base import Choice
from ..preconditioners.choice import MetricInverse, preconditioner_for
from ..preconditioners.descriptions import AMG, Cholesky
from ..preconditioners.normal import NormalPreconditioner
from ..run.options import FROM_PROBLEM, Options
from ..run.parts import Parts
from ..stopping.fitting import FitStopping
from ..stopping.verdicts import Stopping
from ..subspaces.base import Subspace
from ..subspaces.exact import LARGEST_EXACT, USE_ITRACE, ExactSubspace
from ..subspaces.lanczos import Lanczos
from ..subspaces.shifted import ShiftedSubspace
from ..subspaces.singular import SingularSubspace
from .bounds import Form, region_for

# Up to these numbers of columns and of entries, the Jacobian's singular values are the fastest way.
_SMALL_DENSE, _SMALL_SPARSE, _SMALL_ENTRIES = 300, 60, 20_000_000
_FIRST_DAMPING = 1e-4


def space_and_start(x0: Any, options: Options, form: Form, problem: Any = None) -> tuple[VectorSpace, Vector]:
    space: VectorSpace
    if options["comm"] is None:
        x = as_start(x0)
        space = VectorSpace(x.size, Team(options["threads"]))
    else:
        space = DistributedSpace(_size(x0), Team(options["threads"] or 1), options["comm"])
        with space.together():
            x = as_start(x0, may_be_empty=space.dimension > 0)
    space.shape = x.shape
    with space.together():
        bounds = _or_attribute(options["bounds"], problem, "bounds")
    space.box = region_for(bounds, form, x.shape, space)
    return space, space.box.clip(x.ravel())


def _size(x0: Any) -> int:
    try:
        return int(np.size(x0))
    except ValueError:  # it is ragged, which all ranks must hear of together
        return 1


def minimisation_parts(problem: Any, space: VectorSpace, options: Options) -> Parts:
    given_metric = _or_attribute(options["metric"], problem, "metric")
    wish, has_metric = options["preconditioner"], given_metric is not None
    if _is(wish, FROM_PROBLEM) and (wish := getattr(problem, "preconditioner", None)) is None:
        wish = "auto"
    if not (chooses := options["method"] != "trace" and options["parameters"].scale_free):
        wish = None if _is(wish, "auto") else wish
    with space.together():
        oracle, metric = oracle_for(problem, space, chooses), inner_product(given_metric, space)
        choice = (
            Automatic(oracle, metric, has_metric, options["max_memory"])
            if _is(wish, "auto")
            else Choice(preconditioner_for(wish, oracle, metric))
        )
    if options["second_order"] and isinstance(oracle.approximation, QuasiNewton):
        raise ValueError("second_order needs true curvature, not a quasi-Newton one. Use hess='2-point'.")

    def method() -> Method:
        if options["method"] == "trace":
            return _method(ExactSubspace(oracle, metric), space, options)
        return _method(_iterative_subspace(oracle, metric, has_metric, choice, options), space, options)

    def bent_steps(method: Method, box: Box) -> BentSteps:
        return BentSteps(oracle, box, method, choice, metric if has_metric else None)

    stopping = Stopping(oracle, choice, options)
    return Parts("minimisation", has_metric, oracle, Scaling(metric), choice, stopping, method, bent_steps)


def fitting_parts(
    problem: ResidualProblem, options: Options, x_scale: Any, limits: Mapping[str, Any]
) -> Parts:
    oracle = ResidualOracle(problem, limits["max_nfev"])
    given = _or_attribute(options["metric"], None, "metric")
    with problem.space.together():
        scaling, wish = FitScaling(problem, given, x_scale), options["preconditioner"]
    if isinstance(wish, AMG | Cholesky) and wish.matrix is None:
        wish = "amg" if isinstance(wish, AMG) else "direct"
    metric, automatic = scaling.metric, _is(wish, FROM_PROBLEM) or _is(wish, "auto")
    normal = None
    if isinstance(wish, str):
        normal = NormalPreconditioner(problem, metric, "auto" if automatic else wish, options["max_memory"])
    with problem.space.together():
        choice = Choice(normal or preconditioner_for(wish, oracle, metric))
    # The tight defaults are for I-TRACE on a true Hessian.
    options = options | {"parameters": with_wide_defaults(options["parameters"])}
    gauss_newton, exact = problem.curvature is None, options["method"] == "trace"

    def usable() -> Choice:
        return Choice(None) if automatic and not problem.current.jacobian.explicit else choice

    def bent_steps(method: Method, box: Box) -> BentSteps:
        return BentSteps(oracle, box, method, usable(), metric)

    def method() -> Method:
        jacobian = problem.current.jacobian
        if (
            (exact or automatic)
            and gauss_newton
            and isinstance(metric, Weights)
            and _is_small(jacobian, exact)
        ):
            return _method(SingularSubspace(problem, metric), problem.space, options)
        if exact:
            raise ValueError(
                f"method='trace' needs a Jacobian matrix of at most {LARGEST_EXACT} columns, "
                f"diagonal scaling and no residual_hessian. {USE_ITRACE}"
            )
        subspace, parameters = (
            _iterative_subspace(oracle, metric, True, usable(), options),
            options["parameters"],
        )
        chosen = parameters.initial_radius or not parameters.scale_free or options["method"] == "arc"
        if normal is None or chosen or not scaling.by_columns or not normal.is_exact:
            return _method(subspace, problem.space, options)
        # An undamped step flings away points seen from one direction. A pose graph needs its softest modes.
        return ITrace(DampedRules(parameters, subspace, problem.space, _FIRST_DAMPING * normal.eliminates))

    stopping = FitStopping(oracle, {**options, **limits})
    return Parts("least squares", given is not None, oracle, scaling, choice, stopping, method, bent_steps)


def _is_small(jacobian: Jacobian, exact: bool) -> bool:
    rows, columns = jacobian.matrix.shape
    usual = _SMALL_DENSE if isinstance(jacobian, DenseJacobian) else _SMALL_SPARSE
    few = columns <= (LARGEST_EXACT if exact else usual)
    return jacobian.explicit and few and rows * columns <= (1 + 4 * exact) * _SMALL_ENTRIES


def _method(subspace: Subspace, space: VectorSpace, options: Options) -> Method:
    arc, parameters = options["method"] == "arc", options["parameters"]
    parameters = with_wide_defaults(parameters) if arc else parameters
    rules = (DefaultRules if parameters.scale_free else PaperRules)(parameters, subspace, space)
    return CubicRegularization(rules) if arc else ITrace(rules)


def _iterative_subspace(
    oracle: Oracle, metric: InnerProduct, has_metric: bool, choice: Choice,
    options: Options,
) -> Subspace:  # fmt: skip
    metric = on_face(metric)
    preconditioner = None if has_metric and not (choice.current and choice.current.active) else choice.current
    if has_metric and preconditioner is not None:
        return ShiftedSubspace(
            oracle, metric, preconditioner, max_memory=options["max_memory"], review=choice.review
        )
    return Lanczos(
        oracle,
        preconditioner or (None if metric.euclidean else MetricInverse(metric)),
        tested_in_step_norm=preconditioner is None,
        reorthogonalize=options["reorthogonalize"],
        max_memory=options["max_memory"],
        review=choice.review,
    )


def _or_attribute(option: Any, problem: Any, name: str) -> Any:
    return getattr(problem, name, None) if _is(option, FROM_PROBLEM) else option


def _is(option: Any, word: str) -> bool:
    return isinstance(option, str) and option == word
