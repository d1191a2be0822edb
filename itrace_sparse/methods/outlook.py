"""How far a model can be believed: its best step, and the directions whose curvature is lost in error."""

from ..models.base import Model
from ..objectives.noise import has_slope
from ..state import State
from ..subspaces.base import Solution, Subspace

# A loosely solved Newton step can miss the directions of low curvature, so one that looks negligible
# is solved again to this relative residual: almost exactly, where that is cheap.
_RESIDUAL, _FEW_UNKNOWNS, _FINE_RESIDUAL = 1e-4, 100, 1e-12
_LEAST_VECTORS = 20  # in which a direction of unresolved curvature would have shown
_FIRST_REVIEW, _STAGNANT = 50, 1.01  # vectors, and what as many again must multiply the decrease by
_FLAT = 1e-7  # of the largest curvature. A preconditioner magnifies rounding so far.
_NULL_SHARE = 1e-3  # of a step's length, that is left without its null vectors


def best_step(subspace: Subspace, model: Model, bound: float, radius: float) -> Solution | None:
    """None if it would lower f by more than `bound`. This may grow the subspace.

    The step goes only so far that the error of the products cannot fake that decrease.
    """
    target = (
        _FINE_RESIDUAL if model.space.dimension <= _FEW_UNKNOWNS else _RESIDUAL
    ) * subspace.gradient_norm
    review, reviewed = _FIRST_REVIEW, 0.0
    while bound > 0:  # the subspace is exhausted after a bounded number of steps
        solution = subspace.solve_trust_region(reach := min(radius, subspace.reach(bound, model.precision)))
        if not solution.predicted_decrease <= bound:
            break
        if subspace.exhausted or (residual := subspace.residual(solution).norm) <= target:
            return solution
        # The residual of a singular problem may never fall so far.
        if subspace.steps >= _LEAST_VECTORS and residual * reach <= bound:
            return solution
        if subspace.steps >= review:
            if solution.predicted_decrease <= _STAGNANT * reviewed:
                return solution
            review, reviewed = 2 * subspace.steps, solution.predicted_decrease
        subspace.grow(solution)
    return None


def resolved_part(
    solution: Solution, subspace: Subspace, model: Model, state: State, negligible: float
) -> Solution | None:
    """A singular model follows rounding error a long way. If it has, the rest of the step."""
    suspect = solution.multiplier > 0 or (subspace.precision and solution.predicted_decrease <= negligible)
    if not (suspect and subspace.steps):  # an exact subspace takes no steps
        return None
    doubt = max(subspace.doubtful_curvature(model.precision), _FLAT * subspace.hessian_norm())
    if solution.multiplier >= doubt:
        return None
    resolved = subspace.solve_regularized(2 * doubt)
    if not 0 < resolved.predicted_decrease <= negligible or resolved.norm > _NULL_SHARE * solution.norm:
        return None
    return (
        None
        if has_slope(model.oracle, state, subspace.lift(solution) - subspace.lift(resolved))
        else resolved
    )
