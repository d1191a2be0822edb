"""How a run ends."""

from enum import IntEnum


class EvaluationError(Exception):
    """Raise this from `fun` where it cannot be evaluated. The solver then tries a shorter step."""


class Status(IntEnum):
    """Why a run ended. The numbers 0 to 3 and 99 mean what they do in scipy's trust-region methods."""

    SUCCESS = 0
    MAX_ITERATIONS = 1
    NO_PROGRESS = 2
    BAD_HESSIAN = 3
    MAX_EVALUATIONS = 4
    MAX_PRODUCTS = 5
    MAX_TIME = 6
    NOT_FINITE = 7
    UNBOUNDED = 8
    BAD_PRECONDITIONER = 9
    ROUNDING_LIMIT = 10
    NO_MINIMUM = 11
    INFEASIBLE = 12
    CALLBACK_STOP = 99


BUDGETS = (Status.MAX_EVALUATIONS, Status.MAX_PRODUCTS, Status.MAX_TIME)
SUCCESSES = (Status.SUCCESS, Status.ROUNDING_LIMIT)

_CONTINUE = "or start again from result.x."
_MESSAGES = {
    Status.SUCCESS: "Converged: {}.",
    Status.ROUNDING_LIMIT: "Stationary to working precision: {}. A tighter tolerance would gain nothing.",
    Status.MAX_ITERATIONS: f"Maximum number of iterations reached. Raise maxiter, {_CONTINUE}",
    Status.MAX_EVALUATIONS: f"Maximum number of function evaluations reached. Raise {{}}, {_CONTINUE}",
    Status.MAX_PRODUCTS: (
        f"Maximum number of Hessian products reached. Raise maxhev, add a preconditioner, {_CONTINUE}"
    ),
    Status.MAX_TIME: f"Time limit reached. Raise max_time, add a preconditioner, {_CONTINUE}",
    Status.NO_PROGRESS: (
        "No progress, and the point is not stationary: {}. Test the derivatives with check_derivatives. "
        "If they pass, f is noisy, not smooth or badly scaled: evaluate it more accurately, give a metric, "
        "or loosen gtol or rtol."
    ),
    Status.BAD_HESSIAN: (
        "The Hessian {}. Test it with check_derivatives. To do without it, call minimize with "
        "hess='2-point', the default method and no preconditioner that is built on it."
    ),
    Status.NOT_FINITE: "{}. Check the data for NaN, and choose an x0 at which all can be evaluated.",
    Status.UNBOUNDED: (
        "The function looks unbounded below, or has no minimiser: {}. "
        "Check its sign, add regularisation, or start nearer to a local minimiser."
    ),
    Status.NO_MINIMUM: (
        "There is no minimiser to be found from here: {}. Start nearer to a solution, add regularisation, "
        "centre the data, or drop variables that they do not determine."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found from here: {}. result.violated lists the rows. Check them against "
        "each other and the bounds. If they are not convex, another start may help."
    ),
    Status.BAD_PRECONDITIONER: (
        "The {} is not positive definite, or returned NaN. Build it from a symmetric positive definite "
        "matrix, for instance the Hessian without its nonconvex terms."
    ),
    Status.CALLBACK_STOP: "`callback` raised `StopIteration`. To go on, start again from result.x.",
}


class Stop(Exception):
    """Ends the run from any depth. The solver turns it into a result."""

    def __init__(self, status: Status, detail: str = "") -> None:
        self.status = status
        self.detail = detail
        super().__init__(_MESSAGES[status].format(detail))
