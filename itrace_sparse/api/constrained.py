"""From the parts of the objective alone to those of a run under constraints."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ..arrays import Vector
from ..constraints.block import Block
from ..constraints.forms import listed, stated_by, understood
from ..constraints.lagrangian import Lagrangian
from ..constraints.model import Augmented
from ..constraints.parts import ConstrainedParts
from ..constraints.rows import Rows
from ..constraints.solvers import AroundChooser, CoupledMenu
from ..constraints.sparse_part import SparsePart
from ..linalg.space import VectorSpace
from ..linalg.sparse import as_symmetric_csr
from ..methods.strategy import Strategy
from ..models.limited_memory import LimitedMemory
from ..preconditioners.chooser import Automatic, Chooser
from ..preconditioners.descriptions import AMG, Cholesky
from ..preconditioners.given import preconditioner_for
from ..run.options import FROM_PROBLEM, Completed
from ..run.parts import Parts
from ..subspaces.exact import ExactSubspace
from .assembly import in_domain, is_word, iterative_subspace, method_on, or_attribute, preconditioner_wish

# Up to these unknowns, steps are taken on the whole matrix: if it is given, and if products must form it.
_SMALL_MATRIX, _SMALL_OPERATOR = 200, 30


def constraints_of(problem: Any, options: Completed, space: VectorSpace) -> list[Any]:
    with space.together():
        given = (
            stated_by(problem) if is_word(option := options["constraints"], FROM_PROBLEM) else listed(option)
        )
    if not space.everywhere(len(given) == space.share(len(given))):
        raise ValueError(
            "Every rank needs the same list of constraints. A split one may have no rows on some."
        )
    return given


def with_constraints(
    given: list[Any], make: Callable[[Completed], Parts], problem: Any, x0: Vector, options: Completed,
    limits: Mapping[str, Any],
) -> Parts:  # fmt: skip
    """`make` gives the parts without constraints. `limits` are a fit's own tolerances."""
    if not given:
        return make(options)
    wish = preconditioner_wish(options["preconditioner"], problem)
    plain = make(options | {"preconditioner": None})
    if isinstance(plain.model, LimitedMemory):  # the rounds need products of the objective alone
        plain.model.give_way()
    space, domain, metric = plain.oracle.space, plain.oracle.domain, plain.scaling.metric
    with space.together():
        blocks = [Block(constraint, space, domain, x0) for constraint in understood(given)]
    rows = Rows(blocks, space)
    has_bounds = or_attribute(options["bounds"], problem, "bounds") is not None
    model = Augmented(Lagrangian(plain.oracle, rows, has_bounds), plain.model, problem)
    part, has_metric = SparsePart(model), not metric.euclidean
    exact, chooses = options["method"] == "trace", is_word(wish, "auto") and options["parameters"].scale_free
    chosen: Chooser
    with space.together():
        if chooses and not exact:
            chosen = Automatic(
                CoupledMenu(part, metric, has_metric, options["max_memory"], options["search_memory"])
            )
        else:
            chosen = Chooser(
                None if is_word(wish, "auto") else preconditioner_for(_with_rows(wish, part), part, metric)
            )
    solvers = AroundChooser(chosen, part)

    def is_dense() -> bool:
        if not chooses or exact or space.distributed:
            return exact
        return space.size <= _SMALL_OPERATOR or (space.size <= _SMALL_MATRIX and model.is_explicit())

    def strategy(first_radius: float) -> Strategy:
        model.is_dense = is_dense()
        # What a step misses of curved rows goes with its plain length, not with its energy.
        in_metric = has_metric or (solvers.is_factored and not rows.is_linear)
        subspace = (
            ExactSubspace(model, metric)
            if model.is_dense
            else iterative_subspace(model, metric, in_metric, solvers, options)
        )
        method = method_on(subspace, model, solvers, options, first_radius)
        return in_domain(method, model, solvers, metric if in_metric else None, options)

    solvers.is_idle = is_dense
    plain.identity["has_preconditioner"] = not (wish is None or is_word(wish, "auto"))
    return ConstrainedParts(plain, model, solvers, strategy, {**options, **limits})


def _with_rows(wish: Any, part: SparsePart) -> Any:
    """A matrix that stands for the objective's Hessian gains the sparse rows."""
    if not isinstance(wish, AMG | Cholesky) or (given := wish.matrix) is None:
        return wish

    def matrix(x: Vector) -> Any:
        own = given(x) if callable(given) else given
        return part.plus(as_symmetric_csr(own, x.size, "The preconditioner's matrix"))

    joined = replace(wish, matrix=matrix)
    object.__setattr__(joined, "_shelf", wish._shelf)
    return joined
