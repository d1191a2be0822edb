"""From the option `constraints`, in scipy's forms, to one form."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy, OptimizeWarning

from ..arrays import Vector, real_array
from ..objectives.differences import SCHEMES

_FORMS = "a LinearConstraint, a NonlinearConstraint, or a dict with 'type' and 'fun'"
_LIMITS = {"eq": (0.0, 0.0), "ineq": (0.0, math.inf)}


@dataclass(frozen=True)
class Constraint:
    """lower ≤ fun(x) ≤ upper. A linear one has no `fun`, and its matrix in `jac`."""

    name: str
    lower: Vector  # with one entry, or one for each row
    upper: Vector
    fun: Callable[..., Any] | None
    jac: Any  # a function, a scheme of differences, or the matrix
    hess: Callable[..., Any] | None = None
    sparsity: Any = None
    relative_step: Any = None
    split: bool = False  # whether each MPI rank has rows of its own


def listed(option: Any) -> list[Any]:
    if option is None:
        return []
    single = isinstance(option, Mapping | str) or not isinstance(option, Iterable)
    return [option] if single else list(option)


def stated_by(problem: Any, warn: bool = True) -> list[Any]:
    """A problem may use the name `constraints` for something of its own, such as its fixed unknowns."""
    value = getattr(problem, "constraints", None)
    is_plain = isinstance(value, Collection | None) and not hasattr(value, "shape")
    items = listed(value) if is_plain else [value]
    if not items or any(map(_has_a_form, items)):
        return items
    if warn:
        message = (
            f"The attribute constraints of {type(problem).__name__} is ignored: it does not hold {_FORMS}. "
            "If it means something else, pass constraints=[]."
        )
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return []


def _has_a_form(item: Any) -> bool:
    if isinstance(item, Mapping):
        return "fun" in item or str(item.get("type")).lower() in _LIMITS
    return hasattr(item, "lb") and hasattr(item, "ub") and (hasattr(item, "A") or hasattr(item, "fun"))


def understood(given: list[Any]) -> list[Constraint]:
    return [_understood(item, f"constraints[{index}]") for index, item in enumerate(given)]


def _understood(item: Any, name: str) -> Constraint:
    if isinstance(item, Mapping):
        return _from_dict(item, name)
    if not _has_a_form(item):
        hint = " Pass it as `bounds`." if hasattr(item, "lb") else ""
        raise TypeError(f"{name} must be {_FORMS}, but is {type(item).__name__}.{hint}")
    lower, upper = _limits(item.lb, item.ub, name)
    _refuse_keep_feasible(getattr(item, "keep_feasible", False), lower, upper, name)
    linear = Constraint(name, lower, upper, None, None, split=bool(getattr(item, "split", False)))
    if hasattr(item, "A"):
        return replace(linear, jac=item.A)
    hess = getattr(item, "hess", None)
    if not (callable(hess) or isinstance(hess, HessianUpdateStrategy | None) or _is_scheme(hess)):
        raise TypeError(
            f"The hess of {name} must be a function hess(x, v), or be left out, but is {type(hess).__name__}."
        )
    return replace(
        linear,
        fun=_function(item.fun, name),
        jac=_jacobian(getattr(item, "jac", None), name),
        hess=hess if callable(hess) else None,
        sparsity=getattr(item, "finite_diff_jac_sparsity", None),
        relative_step=getattr(item, "finite_diff_rel_step", None),
    )


def _from_dict(item: Mapping[str, Any], name: str) -> Constraint:
    kind = item.get("type")
    if not (isinstance(kind, str) and kind.lower() in _LIMITS):
        raise ValueError(f"The 'type' of {name} must be 'eq' or 'ineq', not {kind!r}.")
    if "fun" not in item:
        raise ValueError(f"{name} has no 'fun'. Give it the function that is to be zero, or at least zero.")
    lower, upper = _limits(*_LIMITS[kind.lower()], name)
    _refuse_keep_feasible(item.get("keep_feasible", False), lower, upper, name)
    fun, jac, args = _function(item["fun"], name), _jacobian(item.get("jac"), name), item.get("args", ())
    args = tuple(args) if isinstance(args, Iterable) else (args,)
    bound = (lambda x: jac(x, *args)) if callable(jac) else jac
    return Constraint(name, lower, upper, lambda x: fun(x, *args), bound, split=bool(item.get("split")))


def _is_scheme(value: Any) -> bool:
    return isinstance(value, str) and value in SCHEMES


def _function(fun: Any, name: str) -> Callable[..., Any]:
    if not callable(fun):
        raise TypeError(f"The fun of {name} must be callable, but is {type(fun).__name__}.")
    return fun


def _jacobian(jac: Any, name: str) -> Any:
    if hasattr(jac, "shape"):
        return lambda *arguments: jac
    if not (jac is None or callable(jac) or _is_scheme(jac)):
        raise TypeError(f"The jac of {name} must be a function or one of {SCHEMES}, not {jac!r}.")
    return jac or "2-point"


def _limits(lb: Any, ub: Any, name: str) -> tuple[Vector, Vector]:
    lower, upper = (
        real_array(side, f"The {word} limit of {name}").astype(np.float64).ravel()
        for side, word in ((lb, "lower"), (ub, "upper"))
    )
    if lower.size != upper.size and 1 not in (lower.size, upper.size):
        raise ValueError(
            f"{name} has {lower.size} lower limits and {upper.size} upper ones, so they part at row "
            f"{min(lower.size, upper.size)}. Give each side one number, or one for each row."
        )
    lower, upper = np.broadcast_arrays(lower, upper)
    if (empty := ~(lower <= upper) | (lower == math.inf) | (upper == -math.inf)).any():
        row = int(np.argmax(empty))
        if math.isnan(lower[row]) or math.isnan(upper[row]):
            raise ValueError(f"The limits of {name} hold NaN at row {row}. For no limit, use -inf or inf.")
        raise ValueError(
            f"The limits of {name} are crossed at row {row}: no finite value has "
            f"{lower[row]} <= value <= {upper[row]}. Each lower limit must be at most its upper limit."
        )
    return lower, upper


def _refuse_keep_feasible(wish: Any, lower: Vector, upper: Vector, name: str) -> None:
    """As in scipy, it means nothing for an equality."""
    wish, limited = np.ravel(wish).astype(bool), (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    if (wish & limited).any() if wish.size == limited.size else wish.any() and limited.any():
        raise ValueError(
            f"{name} has keep_feasible, which only bounds can have: the steps approach other constraints "
            "from outside. Leave it out, or state the limit as a bound."
        )
