"""From a problem and its completed options to the parts of a run."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Vector, as_start
from ..linalg.distributed import DistributedSpace
from ..linalg.domain import Box, Domain
from ..linalg.metric import InnerProduct, Weights, inner_product
from ..linalg.space import VectorSpace
from ..linalg.threads import Team
from ..methods.arc import CubicRegularization
from ..methods.base import Method
from ..methods.bounded import BoxStep
from ..methods.default_rules import DefaultRules
from ..methods.itrace import ITrace, Trace
from ..methods.levenberg_marquardt import LevenbergMarquardt
from ..methods.linear import LinearSolve
from ..methods.paper_rules import PaperRules
from ..methods.parameters import Parameters, with_wide_defaults
from ..methods.quasi_newton import QuasiNewtonStep
from ..methods.scales import Scales
from ..methods.strategy import Strategy
from ..models.base import Model
from ..models.choice import model_for
from ..models.gauss_newton import GaussNewton
from ..models.limited_memory import LimitedMemory
from ..models.quasi_newton import QuasiNewton
from ..objectives.differenced import oracle_for
from ..objectives.jacobians import DenseJacobian, Jacobian
from ..objectives.residual_oracle import ResidualOracle
from ..objectives.residuals import ResidualProblem
from ..objectives.scaling import FitScaling, Scaling
from ..preconditioners.base import Preconditioner
from ..preconditioners.chooser import Automatic, Chooser
from ..preconditioners.descriptions import AMG, Cholesky
from ..preconditioners.given import MetricInverse, preconditioner_for
from ..preconditioners.hessian_menu import HessianMenu
from ..preconditioners.normal import KINDS, NormalFactor, NormalMenu
from ..preconditioners.secant import SecantInverse, first_inverse
from ..run.options import DEFAULTS, FROM_PROBLEM, Completed, Options
from ..run.parts import Fallback, Parts
from ..stopping.certificate import Accuracy
from ..subspaces.base import Subspace
from ..subspaces.exact import LARGEST_EXACT, USE_ITRACE, ExactSubspace
from ..subspaces.lanczos import Lanczos
from ..subspaces.shifted import ShiftedSubspace
from ..subspaces.singular import SingularSubspace
from .bounds import Form, domain_for

# Up to these numbers of columns and of entries, the Jacobian's singular values are the fastest way.
_SMALL_DENSE, _SMALL_SPARSE, _SMALL_ENTRIES = 300, 60, 20_000_000
# With a checkpoint, so low a limit is meant as a pause, which must not change the path.
_LONGEST_PAUSE = 30
# With so few unknowns a second try is cheap. It is due if so many of Newton's steps leave a run unfinished.
_FEW_UNKNOWNS, _PATIENCE = 20, 50
_FIRST_DAMPING = 1e-4
_ACCURACY = Accuracy(1e-10)
# Gauss-Newton converges only linearly where residuals stay large, and a bundle's distant points never stop.
_FIT_ACCURACY = Accuracy(1e-6, stragglers=0.01)


def space_and_start(
    x0: Any, options: Options, form: Form, problem: Any = None
) -> tuple[VectorSpace, Domain, Vector]:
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
        bounds = or_attribute(options["bounds"], problem, "bounds")
    domain = domain_for(bounds, form, x.shape, space)
    return space, domain, domain.clip(x.ravel())


def _size(x0: Any) -> int:
    try:
        return int(np.size(x0))
    except ValueError:  # it is ragged, which all ranks must hear of together
        return 1


def preconditioner_wish(option: Any, problem: Any) -> Any:
    wish = or_attribute(option, problem, "preconditioner")
    return "auto" if wish is None and is_word(option, FROM_PROBLEM) else wish


def minimisation_parts(
    problem: Any, space: VectorSpace, domain: Domain, options: Completed, newton_only: bool = False
) -> Parts:
    given_metric = or_attribute(options["metric"], problem, "metric")
    wish, has_metric = preconditioner_wish(options["preconditioner"], problem), given_metric is not None
    if not (chooses := options["method"] != "trace" and options["parameters"].scale_free):
        wish = None if is_word(wish, "auto") else wish
    iterations = 0 if newton_only else _iterations_to_share(options, wish)
    with space.together():
        model = model_for(
            problem, oracle_for(problem, space, domain), options["max_memory"], iterations, chooses
        )
        metric = inner_product(given_metric, space)
        solvers = (
            Automatic(HessianMenu(model, metric, has_metric, options["max_memory"], options["search_memory"]))
            if is_word(wish, "auto")
            else Chooser(preconditioner_for(wish, model, metric))
        )
    if options["second_order"] and isinstance(model, QuasiNewton):
        raise ValueError("second_order needs true curvature, not a quasi-Newton one. Use hess='2-point'.")
    pairs = model if isinstance(model, LimitedMemory) else None
    if pairs and not (options["method"] == "itrace" and chooses):
        raise ValueError(
            "hess='lbfgs' takes its own steps, so it goes with neither another method nor the paper's "
            "parameters. Leave those out, or use hess='2-point'."
        )

    def strategy(first_radius: float) -> Strategy:
        if pairs:
            pairs.follow(solvers.has_matrix)
            if pairs.takes_steps:
                return QuasiNewtonStep(pairs, solvers, metric, options["parameters"].initial_radius)
        subspace = (
            ExactSubspace(model, metric)
            if options["method"] == "trace"
            else iterative_subspace(model, metric, has_metric, solvers, options)
        )
        method = method_on(subspace, model, solvers, options, first_radius)
        if pairs:
            method.name = f"{QuasiNewtonStep.name}, then {method.name}"
        return in_domain(method, model, solvers, metric if has_metric else None, options)

    given = not (wish is None or is_word(wish, "auto"))
    identity = {"kind": "minimisation", "has_metric": has_metric, "has_preconditioner": given}
    parts = Parts(model, Scaling(metric, domain), solvers, strategy, _ACCURACY, options, identity)
    if pairs and pairs.most_steps is not None and space.dimension <= _FEW_UNKNOWNS:
        newton = partial(minimisation_parts, problem, space, domain, options, newton_only=True)
        parts.fallback = Fallback(newton, pairs.most_steps + _PATIENCE)
    return parts


def _iterations_to_share(options: Options, wish: Any) -> int:
    """Between quasi-Newton steps and Newton's. Zero where the options ask for Newton's or their matrix."""
    parameters = replace(options["parameters"], initial_radius=None)
    on_hessian = (isinstance(wish, str) and wish != "auto") or (
        isinstance(wish, AMG | Cholesky) and wish.matrix is None
    )
    if options["method"] != "itrace" or parameters != Parameters() or on_hessian:
        return 0
    least = min(limit for limit in (options["maxiter"], options["maxhev"]) if limit is not None)
    is_pause = options["checkpoint"] is not None and least <= _LONGEST_PAUSE
    return DEFAULTS["maxiter"] if is_pause else least


def fitting_parts(
    problem: ResidualProblem, curvature: Any, x0: Vector, options: Completed, x_scale: Any,
    limits: Mapping[str, Any],
) -> Parts:  # fmt: skip
    model = GaussNewton(
        ResidualOracle(problem, limits["max_nfev"]), problem, curvature, x0, options["search_memory"]
    )
    given, wish = or_attribute(options["metric"], None, "metric"), options["preconditioner"]
    automatic, exact = is_word(wish, FROM_PROBLEM) or is_word(wish, "auto"), options["method"] == "trace"
    # The tight defaults are for I-TRACE on a true Hessian.
    parameters = with_wide_defaults(options["parameters"])
    options = options | {"parameters": parameters}

    def by_singular_values() -> bool:
        possible = curvature is None and isinstance(metric, Weights)
        return (exact or automatic) and possible and _is_small(model.point.jacobian, exact)

    with problem.space.together():
        scaling = FitScaling(problem, given, x_scale)
        metric = scaling.metric
        menu = NormalMenu(model, metric, options["max_memory"] if automatic else math.inf, by_singular_values)
        solvers = Automatic(menu) if automatic else Chooser(_normal_solver(wish, menu, model, metric))

    usual = parameters.scale_free and not (parameters.initial_radius or parameters.initial_cap < math.inf)
    usual &= options["method"] != "arc"
    quadratic = model.oracle.is_quadratic and not (problem.domain.bounded or curvature)

    def method(first_radius: float) -> Method:
        subspace: Subspace
        if by_singular_values():
            assert isinstance(metric, Weights)
            subspace = SingularSubspace(model, metric)
        elif exact:
            raise ValueError(
                f"method='trace' needs a Jacobian matrix of at most {LARGEST_EXACT} columns, "
                f"diagonal scaling and no residual_hessian. {USE_ITRACE}"
            )
        else:
            subspace = iterative_subspace(model, metric, True, solvers, options)
            first_radius = first_radius or math.inf  # to feel the way out from zero would cost too much
        rules, factors = DefaultRules(parameters, subspace, model.space, Scales()), solvers.current
        if usual and isinstance(factors, NormalFactor) and scaling.by_columns:
            # An undamped step flings away points seen from one direction. A pose graph needs its soft modes.
            damped = factors.eliminates and not problem.is_linear
            return LevenbergMarquardt(rules, model, solvers, _FIRST_DAMPING * damped)
        if usual and quadratic:
            return LinearSolve(rules, model, solvers)
        return method_on(subspace, model, solvers, options, first_radius)

    def strategy(first_radius: float) -> Strategy:
        return in_domain(method(first_radius), model, solvers, metric, options)

    identity = {
        "kind": "least squares",
        "has_metric": given is not None,
        "has_preconditioner": wish is not None,
    }
    return Parts(model, scaling, solvers, strategy, _FIT_ACCURACY, {**options, **limits}, identity)


def _normal_solver(wish: Any, menu: NormalMenu, model: Model, metric: InnerProduct) -> Preconditioner | None:
    if isinstance(wish, AMG | Cholesky) and wish.matrix is None:
        return menu.make(wish)
    if isinstance(wish, str) and wish not in KINDS:
        raise ValueError(
            f"preconditioner must be one of {('auto', *KINDS)}, AMG, Cholesky or an operator, not {wish!r}."
        )
    return menu.make(wish) if isinstance(wish, str) else preconditioner_for(wish, model, metric)


def _is_small(jacobian: Jacobian, exact: bool) -> bool:
    rows, columns = jacobian.matrix.shape
    usual = _SMALL_DENSE if isinstance(jacobian, DenseJacobian) else _SMALL_SPARSE
    few = columns <= (LARGEST_EXACT if exact else usual)
    return jacobian.explicit and few and rows * columns <= (1 + 4 * exact) * _SMALL_ENTRIES


def method_on(
    subspace: Subspace, model: Model, solvers: Chooser, options: Options, first_radius: float
) -> Method:
    name, parameters = options["method"], options["parameters"]
    parameters = with_wide_defaults(parameters) if name == "arc" else parameters
    rules = DefaultRules if parameters.scale_free else PaperRules
    method = {"itrace": ITrace, "trace": Trace, "arc": CubicRegularization}[name]
    return method(rules(parameters, subspace, model.space, Scales(radius=first_radius)), model, solvers)


def in_domain(
    method: Method, model: Model, solvers: Chooser, metric: InnerProduct | None, options: Options
) -> Strategy:
    if not isinstance(box := model.oracle.domain, Box):
        return method
    memory = _memory_left(model, options) // 2

    def in_norm_of(inverse: Preconditioner) -> Method:
        subspace = Lanczos(
            model, inverse, tested_in_step_norm=False, reorthogonalize="auto", max_memory=memory
        )
        return method_on(subspace, model, solvers, options, math.nan)

    return BoxStep(method, model, box, solvers, metric, memory, in_norm_of)


def _memory_left(model: Model, options: Options) -> int:
    return max(options["max_memory"] - (model.secants.nbytes if isinstance(model, LimitedMemory) else 0), 0)


def iterative_subspace(
    model: Model, metric: InnerProduct, has_metric: bool, solvers: Chooser, options: Options
) -> Subspace:
    preconditioner = solvers.current if solvers.current and solvers.current.active else None
    memory = _memory_left(model, options)
    if isinstance(model, LimitedMemory) and len(model.secants) and not solvers.has_matrix:
        preconditioner = SecantInverse(model, model.secants, first_inverse(preconditioner, metric))
    if has_metric and preconditioner is not None:
        return ShiftedSubspace(model, metric, preconditioner, max_memory=memory)
    return Lanczos(
        model,
        preconditioner or (None if metric.euclidean else MetricInverse(metric)),
        tested_in_step_norm=preconditioner is None,
        reorthogonalize=options["reorthogonalize"],
        max_memory=memory,
    )


def or_attribute(option: Any, problem: Any, name: str) -> Any:
    return getattr(problem, name, None) if is_word(option, FROM_PROBLEM) else option


def is_word(option: Any, word: str) -> bool:
    return isinstance(option, str) and option == word
