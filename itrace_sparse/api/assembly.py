"""From a problem and its completed options to the parts of a run."""

from collections.abc import Mapping
from typing import Any

from ..arrays import Vector, as_start
from ..linalg.distributed import DistributedSpace
from ..linalg.metric import InnerProduct, Weights, inner_product
from ..linalg.space import VectorSpace
from ..linalg.threads import Team
from ..objectives.approximations import QuasiNewton
from ..objectives.jacobians import DenseJacobian
from ..objectives.oracle import Oracle
from ..objectives.residual_oracle import ResidualOracle
from ..objectives.residuals import ResidualProblem
from ..objectives.scaling import FitScaling, Scaling
from ..preconditioners.automatic import Automatic
from ..preconditioners.base import Choice
from ..preconditioners.choice import MetricInverse, preconditioner_for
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

# Up to these numbers of columns and of entries, the Jacobian's singular values are the fastest way.
_SMALL_DENSE, _SMALL_SPARSE, _SMALL_ENTRIES = 300, 60, 20_000_000


def space_and_start(x0: Any, options: Options) -> tuple[VectorSpace, Vector]:
    if options["comm"] is None:
        x = as_start(x0)
        return VectorSpace(x.size, Team(options["threads"])), x
    size = len(x0) if hasattr(x0, "__len__") else 1
    space = DistributedSpace(size, Team(options["threads"] or 1), options["comm"])
    with space.together():
        x = as_start(x0, may_be_empty=space.dimension > 0)
    return space, x


def minimisation_parts(problem: Any, space: VectorSpace, options: Options) -> Parts:
    given_metric = _or_attribute(options["metric"], problem, "metric")
    wish, has_metric = options["preconditioner"], given_metric is not None
    if _is(wish, FROM_PROBLEM) and (wish := getattr(problem, "preconditioner", None)) is None:
        wish = "auto"
    if options["method"] == "trace" or not options["parameters"].scale_free:  # these never choose
        wish = None if _is(wish, "auto") else wish
    with space.together():
        oracle, metric = Oracle(problem, space), inner_product(given_metric, space)
        choice = (
            Automatic(oracle, metric, has_metric, options["max_memory"])
            if _is(wish, "auto")
            else Choice(preconditioner_for(wish, oracle, metric))
        )
    if options["second_order"] and isinstance(oracle.approximation, QuasiNewton):
        raise ValueError("second_order needs true curvature, not a quasi-Newton one. Use hess='2-point'.")

    def subspace() -> Subspace:
        if options["method"] == "trace":
            return ExactSubspace(oracle, metric)
        return _iterative_subspace(oracle, metric, has_metric, choice, options)

    return Parts(
        "minimisation",
        has_metric,
        oracle,
        Scaling(metric),
        choice,
        Stopping(oracle, choice, options),
        subspace,
    )


def fitting_parts(
    problem: ResidualProblem, options: Options, x_scale: Any, limits: Mapping[str, Any]
) -> Parts:
    oracle = ResidualOracle(problem, limits["max_nfev"])
    given = _or_attribute(options["metric"], None, "metric")
    scaling, choice = FitScaling(problem, given, x_scale), options["preconditioner"]
    gauss_newton = problem.curvature is None  # as the user left it
    metric, automatic = scaling.metric, isinstance(choice, str) and choice in (FROM_PROBLEM, "auto")
    preconditioner = (
        NormalPreconditioner(problem, metric, "auto" if automatic else choice, options["max_memory"])
        if isinstance(choice, str)
        else preconditioner_for(choice, oracle, metric)
    )

    def subspace() -> Subspace:
        jacobian, exact = problem.current.jacobian, options["method"] == "trace"
        rows, columns = jacobian.matrix.shape
        usual = _SMALL_DENSE if isinstance(jacobian, DenseJacobian) else _SMALL_SPARSE
        small = columns <= (LARGEST_EXACT if exact else usual)
        small &= rows * columns <= (1 + 4 * exact) * _SMALL_ENTRIES
        suitable = small and jacobian.explicit and gauss_newton
        if (exact or automatic) and suitable and isinstance(metric, Weights):
            return SingularSubspace(problem, metric)
        if exact:
            raise ValueError(
                f"method='trace' needs a Jacobian matrix of at most {LARGEST_EXACT} columns, "
                f"diagonal scaling and no residual_hessian. {USE_ITRACE}"
            )
        used = None if automatic and not jacobian.explicit else preconditioner
        return _iterative_subspace(oracle, metric, True, Choice(used), options)

    stopping = FitStopping(oracle, {**options, **limits})
    return Parts(
        "least squares", given is not None, oracle, scaling, Choice(preconditioner), stopping, subspace
    )


def _iterative_subspace(
    oracle: Oracle, metric: InnerProduct, has_metric: bool, choice: Choice,
    options: Options,
) -> Subspace:  # fmt: skip
    preconditioner = None if has_metric and choice.name == "none" else choice.current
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
